"""Spheres that are solved once for all k-points, against the whole basis."""

import numpy as np
import pytest
from ase.build import bulk
from ase.units import Hartree

import fastigapw
from fastigapw.result import run_of
from tests.cases.reference import BCC, FCC, case, crystal, run, source_of

MEV = 1e-3 / Hartree
COPPER = crystal(6.82 * FCC, [("Cu", (0, 0, 0))], 3, model={"smearing": 0.01}, solver={"states": 22})
SKEW = [[0.1, 3.7, 3.9], [3.8, 0, 3.9], [3.9, 4.0, -0.2]]


def on_its_basis(source, result, **keys):
    return {**source, "basis": {**result.basis, **keys}}


def cores_of(result):
    return len(run_of(result).solution.wavefunctions[0].space.core_levels)


@pytest.fixture(scope="module")
def copper():
    return run(COPPER)


@pytest.fixture(scope="module")
def whole_copper(copper):
    return run(on_its_basis(COPPER, copper, condensation=False))


def test_the_energy_and_bands_are_those_of_the_whole_basis(copper, whole_copper):
    assert 0 < copper.energy - whole_copper.energy < copper.error_estimate
    is_band = np.abs(whole_copper.eigenvalues - whole_copper.fermi_level) < 10 / Hartree
    assert whole_copper.eigenvalues.max(axis=2).min() > whole_copper.fermi_level + 5 / Hartree
    assert copper.eigenvalues[is_band] == pytest.approx(whole_copper.eigenvalues[is_band], abs=MEV)


def test_cores_are_set_aside_and_still_reported(copper, whole_copper, tmp_path):
    assert cores_of(copper) >= 5
    assert copper.eigenvalues[..., :9] == pytest.approx(whole_copper.eigenvalues[..., :9], abs=2e-4)
    assert copper.occupations[0].sum(axis=1) @ copper.weights == pytest.approx(29)
    points = [[0.02, 0.01, 0.03], [0.2, 0.1, -0.1], [7.0, 0.05, 0.1]]
    copper.save(tmp_path / "copper.h5")
    expected = np.abs(whole_copper.states(points, 1)[:, :2])
    for result in (copper, fastigapw.load(tmp_path / "copper.h5")):
        assert np.abs(result.states(points, 1)[:, :2]) == pytest.approx(expected, rel=1e-3, abs=1e-4)


def test_a_smaller_error_of_condensation_converges_to_the_whole_basis(copper):
    source = COPPER | {"properties": {"stress": True}}  # with it, the whole basis has the same potential too
    whole, *condensed = (run(on_its_basis(source, copper, condensation=own)) for own in (False, 1e-4, 1e-10))
    errors = [own.energy - whole.energy for own in condensed]
    assert condensed[1].stress == pytest.approx(whole.stress, abs=1e-6)
    assert abs(errors[1]) < 2e-7 < 1e-5 < errors[0]


def test_a_core_that_leaks_under_pressure_returns_to_the_bands():
    sources = [crystal(edge * BCC, [("Al", (0, 0, 0))], 2, model={"smearing": 0.01}) for edge in (12.0, 3.8)]
    loose, pressed = map(run, sources)
    assert (cores_of(loose), cores_of(pressed)) == (5, 1)
    assert np.ptp(pressed.eigenvalues[0, :, 2]) > 1e-2
    whole = run(on_its_basis(sources[1], pressed, condensation=False))
    assert pressed.energy == pytest.approx(whole.energy, abs=pressed.error_estimate)


def test_the_energy_is_smooth_in_the_positions_on_a_fixed_basis():
    def source(step):
        return crystal(SKEW, [("Mg", (0, 0, 0)), ("O", (0.48 + step, 0.5, 0.51))], model={"xc": "lda"})

    basis = run({**source(0), "basis": {"tolerance": 1e-2, "half_width": 1.7}}).basis
    steps = np.linspace(-2e-3, 2e-3, 7)
    energies = [run({**source(step), "basis": {**basis, "precision": 1e-9}}).energy for step in steps]
    assert basis["condensation"] > 0 and np.ptp(energies) > 1e-4
    assert np.polynomial.Polynomial.fit(steps, energies, 4)(steps) == pytest.approx(energies, abs=2e-9, rel=0)


@pytest.mark.parametrize("name", ["lobpcg", "primme"])
def test_each_eigensolver_is_obeyed_and_gives_the_same(name):
    if name == "primme":
        pytest.importorskip("primme")
    source = case("lih", kpoints={"grid": 3}, basis={"tolerance": 1e-3})
    dense, iterated = (run({**source, "solver": {"name": own}}) for own in ("lapack", name))
    assert run_of(dense).solution.applications == 0 < run_of(iterated).solution.applications
    assert iterated.energy == pytest.approx(dense.energy, abs=1e-5)
    assert iterated.eigenvalues == pytest.approx(dense.eigenvalues, abs=2e-4)


def test_the_real_pencil_of_a_crystal_with_inversion_gives_the_complex_one_s_states():
    atoms = [("C", (0.1, 0.2, 0.3)), ("C", (0.35, 0.45, 0.55))]
    source = crystal(6.74 * FCC, atoms, [3, 1, 1], basis={"tolerance": 1e-2})
    source = on_its_basis(source, run(source), precision=1e-9)
    centred, plain = run(source), run({**source, "kpoints": {"grid": [3, 1, 1], "symmetry": False}})
    assert (
        run_of(centred).solution.wavefunctions[1].coefficients.dtype
        == float
        != run_of(plain).solution.wavefunctions[1].coefficients.dtype
    )
    assert centred.energy == pytest.approx(plain.energy, abs=1e-8)
    points = np.random.default_rng(0).uniform(-4, 4, (40, 3))
    assert np.abs(centred.states(points, 1)[:, 2]) == pytest.approx(np.abs(plain.states(points, 1)[:, 2]), abs=1e-5)


def test_states_come_back_from_the_whole_basis_without_the_cores_at_any_bloch_phase():
    atoms = [("Mg", (0, 0, 0)), ("O", (0.5, 0.5, 0.5))]
    for found in run_of(
        run(crystal(5 * np.eye(3), atoms, 4, basis={"tolerance": 1e-2}))
    ).solution.wavefunctions.values():
        assert np.abs(found.space.transfer(*found.uncondensed())) == pytest.approx(np.abs(found.coefficients), abs=1e-7)


def test_the_estimate_names_the_species_and_the_part_at_fault():
    good = {"cutoff": 3.5, "degree": 7, "half_width": 1.9, "layers": 12, "grading": 0.7, "lmax": 7, "estimate": True}
    source = crystal(7.96 * FCC, [("Mg", (0, 0, 0)), ("O", (0.5, 0.5, 0.5))], model={"xc": "lda"})
    for spoiled, fault in (({"lmax": [7, 2]}, ("O", "angular")), ({"layers": [4, 12]}, ("Mg", "radial"))):
        table = run({**source, "basis": {**good, "condensation": 1e-6, **spoiled}}).to_dict()["error_by_species"]
        errors = {(symbol, part): error for symbol, parts in table.items() for part, error in parts.items()}
        assert errors.pop(fault) > 10 * max(errors.values())


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"basis": {"condensation": True}}, "basis.condensation"),
        ({"basis": {"condensation": [1e-5, 0]}}, "all spheres or none"),
        ({"basis": {"condensation": 1e-5}, "model": {"electrons": 2}}, "neutral"),
    ],
)
def test_condensation_that_cannot_be_done_is_refused(tables, cause):
    with pytest.raises(fastigapw.InputError, match=cause):
        run(case("lih", **tables))


def test_a_core_need_not_be_deeper_than_every_shell_that_is_none():
    """On so rough a basis bismuth's 4f is a core and its 5s is not, and the two change places from step to step."""
    source = source_of(bulk("BiPd", "cesiumchloride", a=3.3), relativity="zora-dirac") | {"basis": {"tolerance": 3e-3}}
    iterated, dense = (run(source | {"solver": solver}).to_dict()["history"] for solver in ({}, {"name": "lapack"}))
    assert len(iterated) <= len(dense) + 1
    assert [step["energy"] for step in iterated[:4]] == pytest.approx([step["energy"] for step in dense[:4]], abs=1e-2)
