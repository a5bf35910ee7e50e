"""The eigenvalues and occupations of all k-spins, on every rank. Bands are added until the highest ones are empty."""

import math
from collections import ChainMap
from collections.abc import Sequence
from typing import Self

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.bases.discretisation import Discretisation
from fastigapw.hamiltonian.hamiltonian import EffectivePotential
from fastigapw.scf.eigenproblem import buffer_count
from fastigapw.scf.kpoint_solvers import KPointSolvers
from fastigapw.scf.occupations import Occupations, fill_states
from fastigapw.scf.solution import Problem, Start, occupation_numbers
from fastigapw.settings import Job
from fastigapw.solvers.eigenpairs import Eigenpairs

_EMPTY_STATES = 2  # this many of the highest bands must be empty
# If none of those bands is empty, the count grows by the share `_MORE_STATES`. A cap on that growth is at least
# `_FEW_STATES` bands.
_MORE_STATES, _FEW_STATES = 1 / 8, 8
_EMPTY = 1e-6  # a state that holds fewer electrons counts as empty
_SPARE_STATES = 1 / 24  # new k-points get one spare band, and this share of the count more
_POCKET = 0.01  # the electrons that a state at a new k-point is guessed to hold, beyond the most that its band held


def first_state_count(job: Job) -> int:
    """Return the number of bands to begin with: the user's, or the occupied ones and a few more."""
    if job.solver.states is not None:
        return job.solver.states
    model = job.model
    moment = 0.0 if model.moments is None else float(model.fixed_moment or model.moments.sum())
    return math.ceil((model.electrons + abs(moment)) / 2) + _EMPTY_STATES if model.has_electrons else 1


class Spectrum:
    """The eigenvalues and occupations in the last potential.

    `eigenvalues` has the shape (k-spins, `wanted`), as do their `errors` and `regulariser_shifts`. `most_steps` and
    `applications` count the eigensolvers' work. `failure` says why one did not converge, or is None.
    """

    def __init__(self, problem: Problem, form: Discretisation, start: Start | None) -> None:
        self.problem, self._precision, self.wanted = problem, form.basis.precision, first_state_count(problem.job)
        self._last_numbers = start.occupation_numbers if start else None
        if self._last_numbers is not None and problem.job.solver.states is None:
            self.wanted = max(self.wanted, self._last_numbers.shape[1])
        self.solvers = KPointSolvers(problem, form, start)
        self.eigenvalues = self.errors = self.regulariser_shifts = np.zeros((len(problem.layout.weights), 0))
        self.occupations: Occupations | None = None
        first = form.space_at(problem.kpoints.cartesian[0])
        self.unknowns = first.wave_count, first.size
        self.most_steps = self.applications = 0
        self.failure: str | None = None

    @property
    def occupation_numbers(self) -> Reals:
        return occupation_numbers(self.occupations, self.eigenvalues)

    def is_looser_than(self, tolerance: float) -> bool:
        """Whether a state with less than one electron may miss this tolerance on its eigenvalue.

        Only the default preconditioner, with no tolerance from the user, can show that none does.
        """
        settings = self.problem.job.solver
        is_known = settings.preconditioner == "schur" and settings.tolerance is None
        return bool(((self.occupation_numbers < 1) & ((self.errors > tolerance) | (not is_known))).any())

    def continue_from(self, other: Self) -> None:
        """Take over the count of bands and of work from other k-points, and guess the occupations from theirs.

        New k-points may fill more bands. So the first solve has a few spare ones, which saves a pass to add them.
        """
        self.wanted, self.most_steps, self.applications = other.wanted, other.most_steps, other.applications
        if self._last_numbers is None and self._may_add_bands:
            spare = np.zeros(1 + int(_SPARE_STATES * self.wanted))
            guess = np.append(other.occupation_numbers.max(axis=0), spare) + _POCKET
            guess[-_EMPTY_STATES:] = 0
            self._last_numbers = np.tile(guess, (len(self.eigenvalues), 1))

    @property
    def _may_add_bands(self) -> bool:
        return self.problem.job.solver.states is None and self.problem.job.model.has_electrons

    def solve(self, potentials: Sequence[EffectivePotential], tolerance: float, empty_tolerance: float) -> None:
        """Find the eigenvalues in each spin's potential to a `tolerance`, and empty ones to `empty_tolerance`."""
        last = self._last_numbers
        count = max(self.wanted, last.shape[1]) if last is not None and self._may_add_bands else self.wanted
        while True:
            tolerances = np.full((len(self.eigenvalues), count), tolerance)
            if self._last_numbers is not None and self._last_numbers.shape == tolerances.shape:
                # A state with f < 1 adds only f·δψ to the density's error, so its eigenvalue may be 1/f² times looser.
                by_occupation = tolerance / np.clip(self._last_numbers, 1e-30, 1) ** 2
                tolerances = np.minimum(by_occupation, max(tolerance, empty_tolerance))
            self._gather(self.solvers.solve(potentials, tolerances, max(tolerance, self._precision)), count)
            self._fill()
            if not self._may_add_bands or self.failure:
                return
            needed = int((self.occupation_numbers.max(axis=0) > _EMPTY).sum()) + _EMPTY_STATES
            if needed <= count:
                return self._drop_spare_bands(max(self.wanted, needed))
            # In a large cell the buffer bands are enough, and they spare the eigensolver a new start.
            more = min(int(_MORE_STATES * count), max(_FEW_STATES, buffer_count(count) // 2))
            self.wanted = count = count + 1 + (more if needed == count + _EMPTY_STATES else 0)

    def _fill(self) -> None:
        model = self.problem.job.model
        if model.has_electrons:
            self.occupations = fill_states(model, self.eigenvalues, self.problem.kpoints.weights)
        self._last_numbers = self.occupation_numbers

    def _drop_spare_bands(self, wanted: int) -> None:
        self.wanted, arrays = wanted, (self.eigenvalues, self.errors, self.regulariser_shifts)
        if wanted < self.eigenvalues.shape[1]:
            self.eigenvalues, self.errors, self.regulariser_shifts = (array[:, :wanted].copy() for array in arrays)
            self._fill()

    def _gather(self, of_this_rank: dict[int, Eigenpairs], count: int) -> None:
        """Collect the lowest `count` eigenvalues of all ranks, count the work, and note any failure."""
        by_kspin = ChainMap(*self.problem.team.ranks.exchange(of_this_rank))
        solved = [by_kspin[kspin] for kspin in range(len(self.eigenvalues))]
        self.eigenvalues = np.array([pairs.values[:count] for pairs in solved])
        self.errors = np.array([pairs.errors[:count] for pairs in solved])
        self.regulariser_shifts = np.array([pairs.regulariser_shifts[:count] for pairs in solved])
        self.most_steps = max(self.most_steps, *(pairs.iterations for pairs in solved))
        self.applications += sum(pairs.applications for pairs in solved)
        self.failure = None
        if failed := [kspin for kspin, pairs in enumerate(solved) if not pairs.converged]:
            worst = max(failed, key=lambda kspin: solved[kspin].residuals.max())
            self.failure = (
                f"the eigensolver stopped after {solved[worst].iterations} steps with a residual of "
                f"{solved[worst].residuals.max():.1e} at k-point {self.problem.layout.split(worst)[1]}; "
                "raise solver.max_iterations or solver.tolerance"
                + ("" if self.problem.job.solver.preconditioner == "schur" else ", or use the schur preconditioner")
            )
