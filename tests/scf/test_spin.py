"""Collinear spin: reference values, invariances and derivatives."""

import itertools

import numpy as np
import pytest

import fastigapw
from fastigapw import InputError, InputWarning
from fastigapw.accuracy import refinement
from fastigapw.accuracy.sampling import kpoints_of
from fastigapw.io.input import load_job
from fastigapw.io.summary import as_text
from fastigapw.numerics.harmonics import angular_rule
from fastigapw.numerics.quadrature import GaussRule
from fastigapw.result import run_of
from fastigapw.scf import mixing
from tests.cases.magnetic import NIST_ATOMS, metal, nickel_oxide, polarised_atom, with_spin
from tests.cases.reference import BCC, box, case, crystal, run

LOOSE = {"tolerance": 3e-3}
POINTS = np.random.default_rng(0).uniform(-3, 3, (30, 3))


def hydrogen(moments, edge=5.5, grid=3, places=((0, 0, 0), (0.5, 0.5, 0.5)), **tables):
    """So far apart that each atom keeps a moment."""
    source = crystal(edge * np.eye(3), [("H", place) for place in places], grid, model={"smearing": 0.005})
    return with_spin(source, moments, **{"basis": {"tolerance": 1e-3}, "scf": {"tolerance": 1e-7}} | tables)


@pytest.fixture(scope="module")
def iron():
    return run(metal("Fe", basis=LOOSE))


@pytest.fixture(scope="module")
def antiferromagnet():
    return run(hydrogen([1, -1]))


@pytest.mark.parametrize(
    "symbol", ["H", "N", *(pytest.param(own, marks=pytest.mark.slow) for own in ("Li", "Na", "Mn"))]
)
def test_atoms_have_nists_totals(symbol):
    result, (energy, moment) = run(polarised_atom(symbol)), NIST_ATOMS[symbol]
    assert result.energy == pytest.approx(energy, abs=3e-5)
    assert result.magnetic_moment == pytest.approx(moment, abs=1e-6)


def test_iron_is_a_ferromagnet(iron):
    assert iron.magnetic_moment == pytest.approx(2.2, abs=0.1) and iron.band_gap == 0
    assert iron.eigenvalues.shape[0] == 2 and iron.occupations.max() == 1
    assert iron.weights @ iron.occupations.sum(axis=(0, 2)) == pytest.approx(26)
    assert iron.fermi_levels.tolist() == [iron.fermi_level] * 2 and len(iron.to_dict()["history"]) <= 15
    text = as_text(iron.to_dict())
    assert (
        "spin down" in text
        and f"{iron.magnetic_moment:.4f} μB" in text
        and f"Fe {iron.magnetic_moments[0]:.4f}" in text
    )


def test_a_spheres_moment_is_the_integral_of_the_magnetisation(iron):
    radial, (directions, weights) = (
        GaussRule(np.append(0, np.geomspace(1e-3, 1, 12)) * iron.basis["half_width"], 6),
        angular_rule(8),
    )
    points = radial.points[:, None, None] * directions
    values = iron.magnetisation(points)
    assert (radial.weights * radial.points**2) @ values @ weights == pytest.approx(iron.magnetic_moments[0], abs=1e-3)
    assert iron.density(points, 0) - iron.density(points, 1) == pytest.approx(values, abs=1e-9)
    assert iron.density(points, 0) + iron.density(points, 1) == pytest.approx(iron.density(points))


@pytest.mark.parametrize("start", [0.1, -7])
def test_the_start_decides_only_the_sign(iron, start):
    result = run(metal("Fe", [start], basis=LOOSE))
    assert result.magnetic_moment == pytest.approx(np.sign(start) * iron.magnetic_moment, abs=0.01)
    assert result.energy == pytest.approx(iron.energy, abs=1e-5) and len(result.to_dict()["history"]) <= 25


@pytest.mark.parametrize("name", ["lih-pbe", "aluminium"])
def test_no_moment_gives_the_unpolarised_run(name):
    source = case(name, basis=LOOSE, kpoints={"grid": 3})
    plain, polarised = run(source), run(with_spin(source, [0] * len(source["atoms"])))
    assert polarised.energy == pytest.approx(plain.energy, abs=1e-8) and abs(polarised.magnetic_moment) < 1e-10
    assert polarised.eigenvalues == pytest.approx(np.vstack([plain.eigenvalues] * 2), abs=1e-7)
    assert polarised.band_gap == pytest.approx(plain.band_gap, abs=1e-7)
    assert plain.magnetic_moment is None is plain.to_dict()["magnetic_moments"]


def test_reversing_every_moment_changes_nothing():
    up, down = (run(hydrogen([sign, sign * 0.5], edge=6.5)) for sign in (1, -1))
    assert up.energy == pytest.approx(down.energy, abs=1e-10) and up.magnetic_moment > 1
    assert up.eigenvalues == pytest.approx(down.eigenvalues[::-1], abs=1e-7)
    assert up.magnetic_moments == pytest.approx(-down.magnetic_moments, abs=1e-7)


# The swap is a translation; then an inversion; then a rotation by 90°, which splits the bands of the two spins.
ALTERMAGNET = [
    ("H", (0, 0, 0)),
    ("H", (0.5, 0.5, 0.5)),
    ("He", (0.5, 0.2, 0)),
    ("He", (0.5, 0.8, 0)),
    ("He", (0.7, 0, 0.5)),
    ("He", (0.3, 0, 0.5)),
]


@pytest.mark.parametrize(
    "source",
    [
        hydrogen([1, -1]),
        hydrogen([1, -1], places=((0, 0, 0), (0.5, 0.42, 0.35)), grid=[3, 2, 2]),
        with_spin(
            crystal(np.diag([7, 7, 5]), ALTERMAGNET, [3, 3, 1]),
            [1, -1, 0, 0, 0, 0],
            basis={"tolerance": 1e-2},
            scf={"tolerance": 1e-6},
        ),
    ],
    ids=["translation", "inversion", "rotation"],
)
def test_symmetry_on_equals_symmetry_off(source):
    on = run(source)
    off = run(source | {"basis": on.basis, "kpoints": source["kpoints"] | {"symmetry": False}})
    assert len(run_of(on).solution.eigenvalues) == len(on.weights)  # one spin is solved
    assert on.energy == pytest.approx(off.energy, abs=2e-6) and on.magnetic_moments[0] > 0.1
    assert on.magnetic_moments == pytest.approx(off.magnetic_moments, abs=2e-4)
    same = [np.flatnonzero(np.abs(off.kpoints - point).max(axis=1) < 1e-9)[0] for point in on.kpoints]
    assert on.eigenvalues[..., :2] == pytest.approx(off.eigenvalues[:, same, :2], abs=5e-5)
    for spin in (0, 1):
        mine, theirs = on.states(POINTS, 1, spin)[:, 0], off.states(POINTS, same[1], spin)[:, 0]
        assert np.abs(mine) == pytest.approx(np.abs(theirs), abs=2e-3)
    assert (np.abs(on.eigenvalues[0] - on.eigenvalues[1]).max() > 1e-4) == (len(source["atoms"]) > 2)


def test_moments_make_atoms_different():
    def signs(moments, **model):
        return kpoints_of(load_job(hydrogen(moments, model=model))).symmetry.signs.tolist()

    assert signs([1, 1]) == signs([0, 0]) == [1] * 96
    assert sorted(signs([1, -1])) == sorted(signs([1, -1], moment=0)) == [-1] * 48 + [1] * 48
    assert signs([1, -0.5]) == signs([1, -1], moment=0.5) == [1] * 48


@pytest.fixture(scope="module")
def dilute():
    return run(hydrogen([1, 1], edge=6.5, grid=2, basis={"tolerance": 1e-6}, model={"moment": 1}))


@pytest.mark.slow
def test_a_thin_polarised_density_is_stable_with_many_waves_and_its_estimate_covers_the_error(dilute):
    """The plane-wave parts are free inside the spheres, where the functional is singular if one spin's vanishes."""
    finer = dilute.basis | {"cutoff": 7.0}
    reference = run(hydrogen([1, 1], edge=6.5, grid=2, basis=finer, model={"moment": 1}))
    assert abs(dilute.energy - reference.energy) / 2 < dilute.error_estimate


def test_states_of_each_spin_satisfy_their_own_equation(dilute):
    points, steps = np.array([[0.3, 0.2, -0.4], [0.9, -0.6, 0.1]]), 2e-3 * np.eye(3)
    assert (dilute.potential(points, spin=1) - dilute.potential(points, spin=0)).min() > 0.05
    for spin in (0, 1):
        here, *around = dilute.states([points, *(points + step for step in (*steps, *-steps))], 0, spin)[..., 0]
        local = -0.5 * (sum(around) - 6 * here) / 4e-6 / here + dilute.potential(points, spin=spin)
        assert local == pytest.approx([dilute.eigenvalues[spin, 0, 0]] * 2, abs=5e-3)


def test_the_energy_of_a_fixed_moment_rises_by_half_the_difference_of_the_fermi_levels(iron):
    step = 0.01
    low, middle, high = (
        run(metal("Fe", model={"moment": 1.5 + own}, basis=iron.basis, kpoints={"grid": 4}, scf={"tolerance": 1e-5}))
        for own in (-step, 0, step)
    )
    assert middle.magnetic_moment == pytest.approx(1.5, abs=1e-10)
    assert (high.energy - low.energy) / (2 * step) == pytest.approx(-np.diff(middle.fermi_levels)[0] / 2, abs=5e-6)
    assert abs(np.diff(middle.fermi_levels)) > 1e-3 and "Fermi levels" in as_text(middle.to_dict())


def test_every_electron_may_have_one_spin():
    free, fixed = (
        run(polarised_atom("H", model=own, basis=LOOSE, scf={"tolerance": 1e-5}))
        for own in ({"xc": "pbe"}, {"xc": "pbe", "moment": -1})
    )
    assert fixed.energy == pytest.approx(free.energy, abs=1e-6) and free.energy == pytest.approx(-0.49999, abs=3e-4)
    assert not fixed.occupations[0].any()
    quartet = run(polarised_atom("Li", model={"moment": 3, "smearing": 0.005}, basis={"tolerance": 1e-2}))
    assert quartet.magnetic_moment == pytest.approx(3) and quartet.energy == pytest.approx(-5.3, abs=0.15)


@pytest.mark.parametrize(
    "basis", [{"method": "pw", "cutoff": 7}, box(4, 2, 2, 0.9, layers=2, precision=1e-5)], ids=["pw", "box"]
)
def test_other_bases_have_spin(basis):
    source = crystal(7 * BCC, [("H", (0, 0, 0))], 2, model={"xc": "lda", "smearing": 0.005})
    gains = [
        run(with_spin(source | {"basis": own})).energy - run(source | {"basis": own}).energy for own in (basis, LOOSE)
    ]
    assert gains[0] == pytest.approx(gains[1], rel=0.1) and gains[1] < -0.01


def test_the_estimate_covers_the_error():
    loose, tight = (run(metal("Fe", kpoints={"grid": 3}, basis={"tolerance": own})) for own in (1e-3, 2e-5))
    assert abs(loose.energy - tight.energy) <= loose.error_estimate <= 1e-3


def test_the_solvers_of_the_estimate_leave_little_of_the_tolerance_though_an_atom_has_many_states():
    result = run(metal("Fe", [2], basis={"tolerance": 1e-5}))
    assert result.error_estimate - sum(result.to_dict()["error_parts"].values()) < 1e-6


def test_moments_that_collapse_onto_the_saddle_start_again(monkeypatch):
    """Without the safeguard, Anderson's mixer takes small moments to 0. So it is off until they have restarted."""
    real_share, real_test = mixing.trusted_share, mixing.is_unmagnetised_saddle
    source, saddles = hydrogen([0.2, -0.2], scf={}), []
    expected = run(source)

    def is_saddle(*given):
        saddles.append(real_test(*given))
        return saddles[-1]

    monkeypatch.setattr(mixing, "is_unmagnetised_saddle", is_saddle)
    monkeypatch.setattr(mixing, "trusted_share", lambda *given: real_share(*given) if any(saddles) else 1.0)
    result = run(source)
    assert any(saddles) and result.magnetic_moments == pytest.approx(expected.magnetic_moments, abs=0.01)
    assert result.magnetic_moments[0] > 0.1


@pytest.mark.parametrize("kpoints", [{"grid": 6}, {"tolerance": 3e-3}])
def test_a_crystal_that_is_magnetic_only_on_the_final_grid_is_estimated_there(kpoints, caplog, monkeypatch):
    """Chromium has no moments on the one k-point of the coarse grid."""
    monkeypatch.setattr(refinement, "_NEW_MOMENT", 0.3)
    source = metal("Cr", [0.2, -0.2], basis=LOOSE, kpoints=kpoints)
    source["cell"]["lattice"] = 1.02 * np.array(source["cell"]["lattice"])
    with caplog.at_level("INFO", "fastigapw"):
        result = run(source)
    stages = [line.split()[0] for line in caplog.messages if line.startswith(("Error estimate", "Going on"))]
    assert result.magnetic_moments[0] > 0.5 and "Going" in stages and stages[-1] == "Error"
    assert result.error_estimate < LOOSE["tolerance"] and (result.kpoint_error_estimate is None) == ("grid" in kpoints)


def test_collapsed_moments_are_reported():
    with pytest.warns(InputWarning, match=r"moments given to 2 of the atoms \(H\) collapsed") as caught:
        result = fastigapw.run(hydrogen([1, -1], edge=3.0, scf={}))
    assert len(caught) == 1 and np.abs(result.magnetic_moments).max() < 0.01
    with pytest.warns(InputWarning, match="collapsed"):
        fastigapw.run(hydrogen([1, -1], edge=3.0, scf={}, basis={"method": "pw", "cutoff": 3, "tolerance": None}))


def test_a_checkpoint_holds_spin(tmp_path, antiferromagnet):
    for number, result in enumerate([antiferromagnet, run(hydrogen([1, 1], model={"moment": 0.7}))]):
        result.save(path := tmp_path / f"{number}.h5")
        loaded = fastigapw.load(path)
        assert loaded.to_dict() == result.to_dict()
        assert np.array_equal(loaded.magnetisation(POINTS), result.magnetisation(POINTS))
        for spin, kpoint in itertools.product((0, 1), (0, 1)):
            mine, theirs = (np.abs(own.states(POINTS, kpoint, spin)[:, 0]) for own in (loaded, result))
            assert mine == pytest.approx(theirs, abs=1e-4)
    again = run(hydrogen([1, -1], scf={}), restart=tmp_path / "0.h5")
    assert len(again.to_dict()["history"]) == 1


def test_any_run_starts_any_other(tmp_path, antiferromagnet):
    plain = crystal(
        5.5 * np.eye(3), [("H", (0, 0, 0)), ("H", (0.5,) * 3)], 3, model={"smearing": 0.005}, basis={"tolerance": 1e-3}
    )
    first = run(plain, output=(path := tmp_path / "run.h5"))
    # Parallel moments do not last at this distance.
    for moments, signs in (([1, -1], [1, -1]), ([1, 1], [0, 0]), ([-1, 1], [-1, 1])):
        result = run(hydrogen(moments), restart=path, output=path)
        assert np.sign(result.magnetic_moments.round(3)).tolist() == signs
    assert result.energy == pytest.approx(antiferromagnet.energy, abs=1e-8)
    assert run(plain, restart=path).energy == pytest.approx(first.energy, abs=2e-5)


def test_threads_and_a_k_tolerance_work_with_spin(antiferromagnet):
    assert run(hydrogen([1, -1]), threads=2).energy == pytest.approx(antiferromagnet.energy, abs=1e-10)
    chosen, dense = (run(hydrogen([1, -1], kpoints=own, scf={})) for own in ({"tolerance": 1e-4}, {"grid": 10}))
    assert abs(chosen.energy - dense.energy) / 2 <= chosen.kpoint_error_estimate + 1e-5


def test_spin_is_refused_where_a_run_has_none():
    result = run(case("helium-sc", basis=LOOSE))
    for call in (result.magnetisation, lambda at: result.density(at, 0), lambda at: result.states(at, 0, 1)):
        with pytest.raises(InputError, match=r"model\.spin = true"):
            call(POINTS)


@pytest.mark.slow
def test_nickel_oxide_is_an_antiferromagnetic_insulator():
    anti, ferro = run(nickel_oxide()), run(nickel_oxide(1))
    assert anti.band_gap > 0.02 and anti.magnetic_moments[:2] == pytest.approx([1.37, -1.37], abs=0.05)
    assert anti.energy < ferro.energy - 5e-3 and ferro.magnetic_moment > 2
    assert len(anti.to_dict()["history"]) <= 25


@pytest.mark.slow
def test_oxygen_is_a_triplet():
    source = crystal(np.diag([8.5, 8.5, 10.4]), [("O", (0, 0, 0)), ("O", (0, 0, 0.22))], basis={"tolerance": 1e-3})
    triplet = run(with_spin(source))
    assert triplet.magnetic_moment == pytest.approx(2) and triplet.band_gap > 0.05
    assert triplet.energy < run(source).energy - 0.03
