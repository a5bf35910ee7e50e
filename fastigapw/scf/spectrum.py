"""The states of one potential at every k-point."""

import logging
import math
from collections import ChainMap
from functools import partial
from typing import NamedTuple

import numpy as np

from fastigapw.arrays import Array, Reals
from fastigapw.bases.kind import Discretisation
from fastigapw.hybrid.form import Potential
from fastigapw.hybrid.space import Space
from fastigapw.hybrid.waves import bloch_offset
from fastigapw.scf.occupations import Occupations, occupy
from fastigapw.scf.solution import Problem, Start, filling_of
from fastigapw.settings import Job
from fastigapw.solvers.kpoint import KPointSolver
from fastigapw.solvers.preconditioners import KineticInverse

_log = logging.getLogger("fastigapw")
_REAL_COST = 0.45  # of a k-point whose problem is real
_EMPTY_STATES = 2
_MORE_STATES = 1 / 8  # the share added when the highest are not empty
_EMPTY = 1e-6  # a state that holds fewer electrons counts as empty


def first_state_count(job: Job) -> int:
    if job.solver.states is not None:
        return job.solver.states
    return math.ceil(job.model.electrons / 2) + _EMPTY_STATES if job.model.has_electrons else 1


class _Report(NamedTuple):
    """What every rank learns of a k-point."""

    values: Reals
    errors: Reals
    lifts: Reals
    steps: int
    applications: int
    converged: bool
    residual: float


class Spectrum:
    """Keeps each k-point's states and factors from one potential to the next."""

    def __init__(self, problem: Problem, form: Discretisation, start: Start | None) -> None:
        self.problem, self._precision = problem, form.basis.precision
        self.wanted = first_state_count(problem.job)
        self._last_filling = start.filling if start else None
        if self._last_filling is not None and problem.job.solver.states is None:
            self.wanted = max(self.wanted, self._last_filling.shape[1])
        cell = problem.job.model.cell
        costs = [_REAL_COST if bloch_offset(cell, kpoint)[1] else 1.0 for kpoint in problem.kpoints.cartesian]
        mine = problem.team.share(costs)
        self.solvers = dict(zip(mine, problem.team.map(partial(self._solver, form, start), mine), strict=True))
        self.values = self.errors = self.lifts = np.zeros((len(problem.kpoints.weights), 0))
        self.occupations: Occupations | None = None
        counts = [(own.space.wave_count, own.space.size) for number, own in self.solvers.items() if number == 0]
        self.unknowns = next(own[0] for own in problem.team.ranks.exchange(counts) if own)
        self.most_steps = self.applications = 0
        self.failure: str | None = None

    def _solver(self, form: Discretisation, start: Start | None, number: int) -> KPointSolver:
        space, states = form.space_at(self.problem.kpoints.cartesian[number]), None
        form.check(space)
        if start and number in start.states:
            earlier, states = start.states[number][0], space.adopt(*start.states[number])
            if start.is_close and earlier.wave_count == space.wave_count:
                space.factor = earlier.factor
            earlier.release()
        return KPointSolver(space, self.problem.job.solver, number, states, not (start and start.is_close))

    @property
    def states(self) -> dict[int, tuple[Space, Array]]:
        return {k: (solver.space, solver.states) for k, solver in self.solvers.items() if solver.states is not None}

    @property
    def inverse_at_gamma(self) -> KineticInverse | None:
        return next((solver.kinetic for solver in self.solvers.values() if not solver.space.kpoint.any()), None)

    @property
    def filling(self) -> Reals:
        return filling_of(self.occupations, self.values)

    def solve(self, potential: Potential, goal: float, empty_goal: float) -> None:
        """Eigenvalues to within `goal`, or `empty_goal` for states that were empty. States are added as needed."""
        job = self.problem.job
        while True:
            goals = np.full((len(self.values), self.wanted), goal)
            if self._last_filling is not None and self._last_filling.shape == goals.shape:
                goals = np.minimum(goal / np.clip(self._last_filling, 1e-30, 1) ** 2, max(goal, empty_goal))
            self._solve(potential, goals, max(goal, self._precision))
            if not job.model.has_electrons:
                self._last_filling = self.filling
                return
            weights = self.problem.kpoints.weights
            self.occupations = occupy(self.values, weights, job.model.electrons, job.model.smearing)
            self._last_filling = self.filling
            crowded = self.occupations.filling[:, -_EMPTY_STATES:].max() > _EMPTY
            if job.solver.states is not None or self.failure or not crowded:
                return
            self.wanted += 1 + int(_MORE_STATES * self.wanted)

    def _solve(self, potential: Potential, goals: Reals, enough: float) -> None:
        def solve_one(number: int) -> _Report:
            solver, wanted = self.solvers[number], self.wanted
            pairs = solver.solve(potential, goals[number], enough, not self.problem.equation.is_self_consistent)
            lifts = solver.space.lift_energies(pairs.vectors[:, :wanted])
            work = (pairs.iterations, pairs.applications, pairs.converged, float(pairs.residuals.max()))
            return _Report(pairs.values[:wanted], pairs.errors, lifts, *work)

        team, mine = self.problem.team, {}
        for number, report in zip(self.solvers, team.map(solve_one, self.solvers), strict=True):
            mine[number] = report
            _log.debug("Solved %d of %d k-points", len(mine), len(self.solvers))
        every = ChainMap(*team.ranks.exchange(mine))
        reports = [every[number] for number in range(len(goals))]
        self.values = np.array([report.values for report in reports])
        self.errors = np.array([report.errors for report in reports])
        self.lifts = np.array([report.lifts for report in reports])
        self.most_steps = max(self.most_steps, *(report.steps for report in reports))
        self.applications += sum(report.applications for report in reports)
        self.failure = None
        if failed := [number for number, report in every.items() if not report.converged]:
            worst = max(sorted(failed), key=lambda number: every[number].residual)
            self.failure = (
                f"the eigensolver stopped after {every[worst].steps} steps with a residual of "
                f"{every[worst].residual:.1e} at k-point {worst}; raise solver.max_iterations or solver.tolerance"
                + ("" if self.problem.job.solver.preconditioner == "schur" else ", or use the schur preconditioner")
            )
