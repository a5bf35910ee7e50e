"""`basis.tolerance` and the error estimate."""

import numpy as np
import pytest

import fastigapw
from fastigapw.result import run_of
from fastigapw.scf.equations import KohnSham
from tests.cases.reference import CASES, box, case, crystal, model_error, random_problem, run, system

PLANE = ("example1", "example2", "example3", "square-coulomb", "bloch-pair", "hexagonal")


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        *((name, t) for name in PLANE for t in (1e-3, 1e-5, 1e-7)),
        ("example4", 1e-4),
        ("example4", 1e-6),
        ("cubic-z14", 1e-5),
    ],
)
def test_the_error_is_within_the_estimate_and_the_estimate_within_the_tolerance(name, tolerance):
    result = run(case(name, basis={"tolerance": tolerance}))
    assert model_error(name, result) - CASES[name]["uncertainty"] <= result.error_estimate <= tolerance


HAND_CHOSEN = [
    *(
        ("example1", box(k, p, n, penalty=20))
        for k, p, n in [(2, 1, 2), (4, 1, 4), (10, 1, 8), (30, 2, 32), (6, 3, 64)]
    ),
    *(("example2", box(k, p, n, r)) for k, p, n, r in [(3, 1, 1, 0.3), (8, 2, 3, 0.5), (12, 4, 7, 0.6)]),
    *(("bloch-pair", box(k, p, 2, 0.8, layers=n)) for k, p, n in [(3, 2, 2), (5, 4, 5), (8, 6, 10)]),
    ("hexagonal", box(3, 8, 2, 1.5)),
    ("example3", box(10, 1, 8, penalty=20)),
    ("example3", box(20, 3, 32)),
    ("example4", box(2, 1, 2, penalty=20)),
    ("example4", box(4, 2, 4, 0.6)),
    ("example1", {"method": "pw", "cutoff": 10}),
    ("example3", {"method": "iga", "degree": 2, "elements": 32}),
    ("cubic-z14", {"patch": "sphere", "cutoff": 2, "degree": 4, "layers": 4, "lmax": 3, "half_width": 1.5}),
]


@pytest.mark.parametrize(("name", "basis"), HAND_CHOSEN)
def test_the_estimate_of_a_basis_given_by_hand_is_one_to_ten_times_the_error(name, basis):
    result = run(case(name, basis={**basis, "estimate": True}, solver={"states": len(CASES[name]["eigenvalues"])}))
    assert result.converged
    assert 1 <= result.error_estimate / model_error(name, result) <= 10


def test_the_parts_of_the_estimate_point_at_the_coarse_side():
    parts = [
        run(case("example1", basis={**basis, "estimate": True})).to_dict()["error_parts"]
        for basis in (box(3, 4, 2, layers=8), box(25, 1, 2))
    ]
    assert parts[0]["plane_waves"] > 100 * parts[0]["patches"]
    assert parts[1]["patches"] > 100 * parts[1]["plane_waves"]


def assert_meets_its_tolerance(source):
    tolerance = source["basis"]["tolerance"]
    result, tight = run(source), run({**source, "basis": {"tolerance": tolerance / 100}})
    assert np.abs(result.eigenvalues - tight.eigenvalues).max() <= result.error_estimate <= tolerance


@pytest.mark.parametrize(
    "seed", [s if s in (1, 3, 6, 14, 15) else pytest.param(s, marks=pytest.mark.slow) for s in range(100)]
)
def test_random_problems_meet_their_tolerance(seed):
    assert_meets_its_tolerance(random_problem(seed))


@pytest.mark.parametrize(
    ("dimension", "nuclei"),
    [
        (2, [(1.0, (0, 0)), (2.0, (0.5, 0))]),
        (2, [(1.5, (0, 0)), (1.5, (0.3, 0.4))]),
        (2, [(2.0, (2, 2))]),
        (3, [(2.0, (2, 2, -2))]),
        pytest.param(3, [(1.0, (0, 0, 0)), (1.0, (0.5, 0, 0))], marks=pytest.mark.slow),
    ],
)
def test_close_nuclei_and_cell_corners(dimension, nuclei):
    tolerance = 1e-3 if (dimension, len(nuclei)) == (3, 2) else 1e-5  # so that the tighter run has under 50,000 waves
    assert_meets_its_tolerance(
        system(4 * np.eye(dimension), nuclei, solver={"states": 2}, basis={"tolerance": tolerance})
    )


@pytest.mark.parametrize("name", ["bloch-pair", "example3", "example4", "lih"])
def test_the_reported_basis_repeats_the_run(name):
    first = run(case(name, basis={"tolerance": 1e-4}))
    again = run(case(name, basis=first.basis))
    assert again.basis == first.basis
    assert again.to_dict()["unknowns"] == first.to_dict()["unknowns"]
    assert again.error_estimate is None
    assert np.abs(again.eigenvalues - first.eigenvalues).max() < 1e-6


@pytest.mark.parametrize(
    "keys",
    [{"cutoff": 20}, {"half_width": 0.3}, {"degree": 2}, {"elements": 8}, {"penalty": 20}, {"degree": 3, "cutoff": 9}],
)
def test_keys_given_by_hand_are_kept_and_the_rest_chosen(keys):
    result = run(case("example1", basis=keys))
    assert keys.items() <= result.basis.items()
    assert model_error("example1", result) <= result.error_estimate <= 1e-4


@pytest.mark.parametrize("method", ["pw", "iga"])
def test_the_baselines_take_a_tolerance_too(method):
    result = run(case("example1", basis={"method": method, "tolerance": 5e-3}))
    assert model_error("example1", result) <= result.error_estimate <= 5e-3


def test_a_tolerance_below_rounding_gives_the_best_result_and_its_estimate():
    with pytest.raises(fastigapw.ConvergenceError, match="out of reach") as caught:
        run(case("hexagonal", basis={"tolerance": 1e-16}))
    result = caught.value.result
    assert not result.converged
    assert 1e-16 < result.error_estimate < 1e-8
    assert model_error("hexagonal", result) < 2e-8


def test_a_tolerance_beyond_memory_gives_the_best_result_and_its_estimate(monkeypatch):
    monkeypatch.setattr("fastigapw.accuracy.planning.available_bytes", lambda: 1e8)
    with pytest.raises(fastigapw.ConvergenceError, match="would not fit in memory") as caught:
        run(case("example1", basis={"method": "pw", "tolerance": 1e-7}))
    assert 1e-7 < model_error("example1", caught.value.result) <= caught.value.result.error_estimate


def test_a_run_that_uses_up_its_bases_says_so_and_keeps_all_their_steps(monkeypatch):
    monkeypatch.setattr("fastigapw.accuracy.refinement._MOST_ROUNDS", 2)
    monkeypatch.setattr("fastigapw.accuracy.estimate._SAFETY", 1e7)
    steps = []
    with pytest.raises(fastigapw.ConvergenceError, match="still falling after 2 bases") as caught:
        run(case("helium-sc", basis={"tolerance": 1e-2}), callback=steps.append)
    assert caught.value.result.to_dict()["iterations"]["scf"] == len(steps)


def test_a_cutoff_too_low_for_the_tolerance_is_named():
    with pytest.raises(fastigapw.ConvergenceError, match=r"basis\.cutoff = 2 "):
        run(case("example1", basis={"cutoff": 2, "tolerance": 1e-6}))


def test_the_basis_makes_room_when_the_solvers_take_more_than_their_share():
    from fastigapw.accuracy.estimate import Estimate
    from fastigapw.accuracy.tightening import finer_basis
    from fastigapw.driver import prepare
    from fastigapw.result import run_of
    from fastigapw.scf.solution import Problem

    last = run_of(run(case("diamond")))
    problem = Problem(last.job, last.solution.kpoints, last.solution.discretisation.discretiser)
    estimate = Estimate(total=1.01e-4, plane_waves=6.7e-5, patches=2.3e-5)
    recipe, _, obstacle = finer_basis(problem, last.solution, prepare(last.job, 1, 1)[1].budget, estimate, {}, 1)
    assert obstacle is None and recipe.cutoff > last.solution.recipe.cutoff


def test_a_gradient_functional_reaches_a_tight_tolerance_where_the_density_is_thin():
    """Spheres of half the radius, with waves to 12.5/bohr, are an unrelated basis that is about 1e-7 from its limit."""
    helium = crystal(3.118 * (1 - 2 * np.eye(3)), [("He", (0, 0, 0))], 2, model={"xc": "pbe"})
    small = {"half_width": 1.5, "cutoff": 9.85, "degree": 9, "layers": 12, "grading": 0.72, "lmax": 10}
    reference = run(helium | {"basis": small | {"condensation": 1e-10, "precision": 1e-9}}).energy
    for tolerance in (1e-6, 1e-7):
        result = run(helium | {"basis": {"tolerance": tolerance}})
        assert -1e-7 < result.energy - reference < result.error_estimate <= tolerance


@pytest.mark.slow
def test_the_richer_solves_may_stop_on_the_energy_and_give_the_same_estimate(monkeypatch):
    """In lithium fluoride their first step has a small residual, but only a third of the patches' error."""
    sites = [("Li", (0, 0, 0)), ("F", (0.5, 0.5, 0.5))]
    salt = crystal(3.808 * (1 - np.eye(3)), sites, 2, model={"xc": "pbe"}, basis={"tolerance": 3e-6})
    usual = run_of(run(salt)).outcome.estimate
    monkeypatch.setattr(KohnSham, "estimate_slack", 1e-3)
    strict = run_of(run(salt)).outcome.estimate
    assert (usual.plane_waves, usual.patches) == pytest.approx((strict.plane_waves, strict.patches), rel=0.3)


@pytest.mark.slow
def test_the_estimate_sees_the_ripples_that_only_self_consistency_brings_out():
    """At a fixed density, richer waves show under a tenth of what they gain in lithium fluoride."""
    sites = [("Li", (0, 0, 0)), ("F", (0.5, 0.5, 0.5))]
    salt = crystal(3.808 * (1 - np.eye(3)), sites, 2, model={"xc": "pbe"})
    keys = {"half_width": [1.729, 2.003], "degree": 8, "layers": [20, 25], "grading": 0.87, "lmax": 12}
    keys |= {"condensation": 1e-11, "precision": 1e-8}
    coarse = run(salt | {"basis": keys | {"cutoff": 6.8, "tolerance": 1e-6, "estimate": True}})
    fine = run(salt | {"basis": keys | {"cutoff": 9.9}})
    assert 1e-7 < (coarse.energy - fine.energy) / 2 < coarse.error_estimate


@pytest.mark.slow
def test_the_estimate_covers_the_error_on_a_grid_of_special_points():
    """Copper's waves leave 35 times as much at X as at L, which has the most weight on this grid."""
    copper = crystal(3.411 * (1 - np.eye(3)), [("Cu", (0, 0, 0))], 2, model={"xc": "pbe", "smearing": 0.005})
    usual, tight = (run(copper | {"basis": {"tolerance": own}}) for own in (1e-6, 1e-7))
    assert abs(usual.energy - tight.energy) < usual.error_estimate


@pytest.mark.slow
def test_what_the_eigensolver_leaves_in_many_bands_is_not_taken_for_the_error_of_the_waves():
    """From this cutoff to one of 14, gallium arsenide's energy falls by about 2e-8 Ha an atom."""
    sites = [("Ga", (0, 0, 0)), ("As", (0.25, 0.25, 0.25))]
    arsenide = crystal(5.433 * (1 - np.eye(3)), sites, 4, model={"xc": "pbe"})
    result = run(arsenide | {"basis": {"tolerance": 1e-6, "cutoff": 9.4}})
    assert result.to_dict()["error_parts"]["plane_waves"] < 2e-7
