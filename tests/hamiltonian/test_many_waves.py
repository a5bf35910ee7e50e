"""Cells with many waves: nothing dense, work shared by equal atoms and by threads, and radii that suit each atom."""

import threading

import numpy as np
import pytest
import scipy.linalg
from ase.build import bulk, graphene

from fastigapw.arrays import adjoint_product
from fastigapw.atoms.atom import atoms_of
from fastigapw.bases import equivalent
from fastigapw.bases.sphere import discretisation, on_atom
from fastigapw.hamiltonian import condensed_space, wave_block
from tests.cases.hamiltonians import SPACES, condensed_hamiltonian
from tests.cases.open_cells import molecule_in_box
from tests.cases.reference import case, discretise, run, source_of, supercell


def dense(hamiltonian, shift):
    return [np.triu(own) + np.triu(own, 1).conj().T for own in hamiltonian.shifted_matrices(shift)]


@pytest.mark.parametrize("by_fft", [False, True])
@pytest.mark.parametrize("space", SPACES)
def test_transforms_apply_the_dense_pencil(space, by_fft, monkeypatch):
    if by_fft:
        monkeypatch.setattr(wave_block, "hartley_grid", lambda _: None)
    hamiltonian = condensed_hamiltonian(case("diamond"), *SPACES[space])
    states = np.random.default_rng(0).normal(size=(hamiltonian.space.size, 5)).astype(hamiltonian.space.dtype)
    for applied, matrix in zip(hamiltonian.apply(states), dense(hamiltonian, 0), strict=True):
        assert np.abs(applied - matrix @ states).max() < 1e-9


@pytest.mark.parametrize("space", SPACES)
def test_hidden_waves_keep_the_condition_number_small_as_the_waves_become_dependent(space):
    hamiltonian = condensed_hamiltonian(case("lih", basis={"cutoff": 4.3, "half_width": 1.85}), *SPACES[space])
    energy = hamiltonian.lowest_guess - 0.5
    shifted, size = dense(hamiltonian, energy)[0], hamiltonian.space.size
    inverse = hamiltonian.precondition(np.eye(size, dtype=shifted.dtype), np.full(size, energy))
    spectrum, scale = scipy.linalg.eigvalsh(inverse @ shifted @ inverse, inverse), np.abs(shifted.diagonal()) ** -0.5
    assert spectrum[-1] / spectrum[0] < 100 and np.linalg.cond(shifted * scale * scale[:, None]) > 1e4


@pytest.fixture(scope="module")
def hydrogen():
    return run(molecule_in_box("H2", 1.6), threads=1)


def test_many_waves_need_no_matrix_of_waves_by_waves(hydrogen, monkeypatch):
    monkeypatch.setattr("fastigapw.hamiltonian.wave_block.add_differences_real", None)
    again = run(molecule_in_box("H2", 1.6, basis=hydrogen.basis), threads=1)
    assert again.to_dict()["unknowns"]["plane_waves"] > wave_block.dense_limit(3, 0)
    monkeypatch.undo()
    assert run(molecule_in_box("H2", 1.6, basis=hydrogen.basis, solver={"name": "lapack"})).energy == pytest.approx(
        again.energy, abs=1e-6
    )


def test_a_molecules_basis_is_about_as_good_as_was_asked(hydrogen):
    error = (hydrogen.energy - run(molecule_in_box("H2", 1.6, basis={"tolerance": 2e-6})).energy) / 2
    assert 1e-5 < error < hydrogen.error_estimate < 1e-4


def test_hydrogen_gets_less_than_oxygen():
    form = discretise(molecule_in_box("H2O", 3))
    oxygen, hydrogen, _ = form.recipe.spheres
    assert 1.25 < oxygen.half_width / hydrogen.half_width < 1.7 and hydrogen.lmax < oxygen.lmax
    assert form.basis.fields.gvectors.g_max < 2.2 * form.basis.k_max
    assert discretise(molecule_in_box("H2O", 9)).recipe.half_width == form.recipe.half_width


def test_the_wave_number_of_unlike_atoms_leaves_the_error_asked_for():
    atoms = atoms_of(discretise(molecule_in_box("HF", 3)).basis.model)
    spheres = tuple(zip(atoms, (1.1, 0.6), strict=True))
    wave_number = on_atom.needed_k_max(spheres, 1e-5)
    mean = np.mean([on_atom.wave_error(*own, wave_number) for own in spheres])
    assert mean * on_atom._BONDED_FACTOR == pytest.approx(1e-5, rel=0.25)


@pytest.mark.parametrize(
    ("source", "distinct"),
    [
        (source_of(bulk("BeO", "wurtzite", a=2.7, c=4.4, u=0.378), grid=2), 2),
        (supercell(case("diamond-pbe", kpoints={"grid": [2, 2, 2]}), (2, 1, 1)), 1),
    ],
    ids=["screw", "supercell"],
)
def test_equal_atoms_share_their_work(source, distinct, monkeypatch):
    source, made = source | {"basis": {"tolerance": 3e-3, "precision": 1e-7}, "properties": {"stress": True}}, []
    solve = discretisation.CondensedSphere
    monkeypatch.setattr(discretisation, "CondensedSphere", lambda *own: made.append(own[0]) or solve(*own))
    shared = run(source, threads=1)
    assert len({own.patch.centre.tobytes() for own in made}) == distinct
    monkeypatch.setattr(equivalent, "_SAME", -1)
    alone = run(source, threads=1)
    assert len({own.patch.centre.tobytes() for own in made}) == 4
    assert shared.energy == pytest.approx(alone.energy, abs=1e-6)
    assert shared.stress == pytest.approx(alone.stress, abs=1e-7)


def test_atoms_whose_fields_differ_share_nothing():
    fields = [np.ones((1, 3, 4)), np.ones((1, 3, 4)), np.ones((1, 3, 4)) + 1e-8]
    equal = equivalent.EquivalentAtoms({1: (0, np.eye(4)), 2: (0, np.eye(4))})
    assert equal.map(fields, lambda number: f"own {number}", lambda work, *_: work) == ["own 0", "own 0", "own 2"]


def test_threads_share_one_kpoint_and_change_nothing(monkeypatch):
    atoms = graphene(vacuum=3.5)
    atoms.positions[0] += 0.03
    source = source_of(atoms) | {"basis": {"tolerance": 2e-3}, "properties": {"forces": True}}
    monkeypatch.setattr("fastigapw.runtime.parallel._LARGE_BYTES", 0)
    monkeypatch.setattr("fastigapw.runtime.spread._LEAST_SHARE", 10)
    one, threads = run(source, threads=1), set()

    def watched(*factors):
        threads.add(threading.current_thread())
        return adjoint_product(*factors)

    monkeypatch.setattr(condensed_space, "adjoint_product", watched)
    monkeypatch.setattr("fastigapw.runtime.spread._MOST_ROWS", 50)
    three = run(source, threads=3)
    assert len(threads) > 1
    assert three.energy == pytest.approx(one.energy, abs=1e-8) and three.forces == pytest.approx(one.forces, abs=2e-6)
