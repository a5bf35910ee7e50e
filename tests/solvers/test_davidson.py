"""Davidson's method with corrections in single precision, against LAPACK in double."""

import numpy as np
import pytest

from fastigapw.scf import eigenproblem
from fastigapw.solvers.davidson import davidson
from fastigapw.solvers.eigenpairs import Target
from tests.cases.hamiltonians import SPACES, condensed_hamiltonian
from tests.cases.reference import case, run

WANTED, COUNT = 8, 11


def solved(hamiltonian, tolerance, most_steps=100):
    trials = hamiltonian.with_trials(np.empty((hamiltonian.space.size, 0), hamiltonian.space.dtype), COUNT, seed=0)
    target = Target(np.full(WANTED, tolerance), tolerance, False, most_steps, 4)
    return davidson(hamiltonian.apply, hamiltonian.corrector(), trials, COUNT, target, is_rough=True)


@pytest.mark.parametrize("tolerance", [1e-5, 1e-8, 1e-12])
@pytest.mark.parametrize("space", SPACES)
def test_the_errors_reported_are_about_the_true_ones_far_below_single_precision(space, tolerance):
    hamiltonian = condensed_hamiltonian(case("diamond"), *SPACES[space])
    assert hamiltonian.corrector().dtype in (np.float32, np.complex64)
    pairs, exact = solved(hamiltonian, tolerance), hamiltonian.dense_eigenpairs(WANTED).values
    assert pairs.converged and pairs.errors.max() <= tolerance
    assert pairs.values[:WANTED] == pytest.approx(exact, abs=5 * tolerance, rel=0)
    overlaps = pairs.vectors.conj().T @ hamiltonian.apply(pairs.vectors)[1]
    assert overlaps[:WANTED, :WANTED] == pytest.approx(np.eye(WANTED), abs=np.sqrt(tolerance) / 100)


@pytest.mark.parametrize("cutoff", [5.5, 6.6, 8.0])
def test_nearly_dependent_waves_cost_no_digits(cutoff):
    """R_MT·K_max is about 11.6, 13.9 and 16.9, and only the last needs double precision."""
    hamiltonian = condensed_hamiltonian(case("lih", basis={"cutoff": cutoff, "half_width": 1.6}), *SPACES["centred"])
    assert (hamiltonian.corrector().dtype == float) == (cutoff == 8.0)
    pairs = solved(hamiltonian, 1e-8)
    assert pairs.converged
    assert pairs.values[:WANTED] == pytest.approx(hamiltonian.dense_eigenpairs(WANTED).values, abs=2e-7, rel=0)


def test_too_few_steps_do_not_count_as_converged():
    assert not solved(condensed_hamiltonian(case("diamond"), *SPACES["real"]), 1e-10, most_steps=2).converged


def test_lobpcg_finishes_where_a_cycle_gains_too_little(monkeypatch):
    source = case("lih", basis={"cutoff": 4.5, "tolerance": 1e-2, "precision": 1e-8}, kpoints={"grid": [1, 1, 1]})
    expected, calls, lobpcg = run(source).energy, [], eigenproblem.lobpcg
    monkeypatch.setattr("fastigapw.solvers.davidson._BLOCKS", 1)
    monkeypatch.setattr("fastigapw.solvers.davidson._PROGRESS", 1e-30)
    monkeypatch.setitem(eigenproblem._EIGENSOLVERS, "lobpcg", lambda *given: calls.append(1) or lobpcg(*given))
    assert run(source).energy == pytest.approx(expected, abs=1e-8)
    assert calls
