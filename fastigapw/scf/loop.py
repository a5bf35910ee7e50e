"""The one loop that solves every equation on a given basis. A linear one leaves it after one eigensolve.

`python -m perf.refit scf` counts the steps and the eigensolver's work at other values of the numbers here.
"""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

from fastigapw.arrays import Reals
from fastigapw.bases.recipe import Recipe
from fastigapw.numerics.mixing import Mixer
from fastigapw.scf.density import Symmetriser, density_of
from fastigapw.scf.guess import particle_count
from fastigapw.scf.iteration import Iteration
from fastigapw.scf.screening import Kerker
from fastigapw.scf.solution import Problem, Solution, Start
from fastigapw.settings import ScfSettings

Observer = Callable[[Solution], None]

_log = logging.getLogger("fastigapw")
# Errors allowed to the eigenvalues.
_LOOSE = 1e-4  # of empty states, until they are reported
_COLD_GOAL, _WARM_SHARE = (
    1e-5,
    1e-2,
)  # in a first step: from free atoms, and as a share of the precision from a solution
_CLOSE_CHANGE = 100.0  # the residual to expect of a start that is close, in precisions
_DENSITY_SHARE = 0.01  # of the density's residual, that the states' own errors may make
_GOAL_SLACK, _MOST_RESOLVES = 300.0, 3  # states that miss their goal by more than this factor are solved again
# The mixer.
_DEPTH, _LINEAR_DAMPING = 12, 0.5
_CLOSED_GAP = 40.0  # in k_B·T: across such a gap the occupations are whole to rounding
# Stopping. Residuals are relative to the density.
_ROUNDING, _NOISE = 1e-11, 1e-7  # the least that is asked for, and the most that rounding may leave
_STUCK_STEPS, _STUCK_GAIN = 3, 0.7  # so many steps that gain less than this show rounding
_STALLED_STEPS, _STALLED_GAIN, _DIVERGED = 25, 0.9, 1e6
_MOST_STEPS = {"anderson": 100, "linear": 500}


def solve(
    problem: Problem, recipe: Recipe, start: Start | None, observer: Observer | None = None, slack: float = 1.0
) -> Solution:
    """To `slack` times the basis's precision. `observer` sees the state after each step."""
    if not problem.equation.is_self_consistent:
        solution = solve_at_fixed_density(problem, recipe, start, slack)
        if observer is not None:
            observer(solution)
        return solution
    with problem.stopwatch.stage("setup"):
        loop = _Loop(Iteration(problem, recipe, start), slack)
    if start is not None and start.is_close:
        return loop.converge(loop.goal_for(_CLOSE_CHANGE * loop.precision), observer)
    is_warm = start is not None and start.density is not None and start.filling is not None
    return loop.converge(_WARM_SHARE * loop.precision if is_warm else _COLD_GOAL, observer)


def solve_at_fixed_density(problem: Problem, recipe: Recipe, start: Start | None, slack: float = 1.0) -> Solution:
    """One eigensolve, in the potential of the start's density."""
    with problem.stopwatch.stage("setup"):
        iteration = Iteration(problem, recipe, start)
    goal = slack * recipe.precision
    if start is not None and start.is_close and not problem.equation.measures_levels:
        iteration.solve_states(goal / 2, _LOOSE)  # each state holds two electrons
    else:
        iteration.solve_states(goal, goal)
    return iteration.solution([], 0.0, None)


class _Residual(NamedTuple):
    """Output less input density, the same as a load, and its L² norm."""

    field: Reals
    load: Reals
    change: float


class _Loop:
    def __init__(self, iteration: Iteration, slack: float) -> None:
        self.iteration, self.problem, self.equation = iteration, iteration.problem, iteration.problem.equation
        self.settings, self.fields = self.problem.job.scf, iteration.basis.fields
        self.precision = slack * iteration.basis.precision
        self.size = 0.0  # the density's norm
        self._symmetriser: Symmetriser | None = None
        self._kerker: Kerker | None = None
        self._mixer = self._new_mixer()

    def _symmetrised(self, density: Reals) -> Reals:
        kpoints, occupations = self.problem.kpoints, self.iteration.spectrum.occupations
        gap = (occupations and occupations.band_gap) or 0
        if kpoints.symmetry is None or (
            gap > _CLOSED_GAP * self.equation.model.smearing and not kpoints.cartesian.any()
        ):
            return density  # full shells at Γ are symmetric as they are
        self._symmetriser = self._symmetriser or Symmetriser(self.iteration.form, kpoints.symmetry)
        return self._symmetriser(density)

    def _residual(self) -> _Residual:
        problem, spectrum = self.problem, self.iteration.spectrum
        with problem.stopwatch.stage("density"):
            weights = problem.kpoints.weights[:, None] * spectrum.filling
            occupied = [(space, states, weights[k]) for k, (space, states) in spectrum.states.items()]
            output = density_of(self.iteration.basis, occupied, problem.team)
            self.size = self.size or problem.team.agree(self.fields.rough_norm(output))
            assert self.iteration.density is not None
            residual = self._symmetrised(output) - self.iteration.density
            load = self.fields.load(residual)
            return _Residual(residual, load, problem.team.agree(math.sqrt(abs(residual @ load))))

    @property
    def _tolerance(self) -> float:
        allowed = self.equation.allowed_change(self.precision, self.size)
        return self.settings.tolerance or max(allowed, _ROUNDING * self.size)

    def _is_at_rounding(self, changes: list[float]) -> bool:
        """Our own tolerance gives way to noise, which the error estimate then counts. A user's does not."""
        is_noise = changes[-1] < _NOISE * self.size and _has_stalled(changes, _STUCK_STEPS, _STUCK_GAIN)
        return self.settings.tolerance is None and is_noise

    def goal_for(self, change: float) -> float:
        """An eigenvalue error that keeps the density's own error far below `change`."""
        return max((_DENSITY_SHARE * change) ** 2 / particle_count(self.iteration.basis), 1e-24)

    def _step(self, goal: float) -> tuple[_Residual, float]:
        """With the next goal. Loosely solved states can fake a small residual, which would mislead the mixer."""
        iteration, spectrum = self.iteration, self.iteration.spectrum
        for _ in range(_MOST_RESOLVES):
            iteration.solve_states(goal, max(goal, _LOOSE))
            residual = self._residual()
            needed = self.goal_for(max(residual.change, self._tolerance))
            reached = iteration.occupied_sum(spectrum.filling * spectrum.errors) / particle_count(iteration.basis)
            if min(goal, reached) <= _GOAL_SLACK * needed or spectrum.failure:
                break
            goal = needed
        return residual, min(goal, needed)

    def _new_mixer(self) -> Mixer:
        if self.settings.mixing == "linear":
            return Mixer(self.settings.damping or _LINEAR_DAMPING, 0)
        return Mixer(self.settings.damping or self.equation.damping, _DEPTH)

    def _mix(self, residual: _Residual) -> None:
        occupations, step = self.iteration.spectrum.occupations, None
        if self.settings.mixing == "anderson" and occupations and occupations.band_gap == 0:
            self._kerker = self._kerker or Kerker(self.fields)
            step = self._kerker(residual.field, residual.load)
        if self.equation.needs_plain_step(residual.change, self.size):
            self._mixer = self._new_mixer()
        assert self.iteration.density is not None
        self.iteration.move_to(self._mixer.next(self.iteration.density, residual.field, residual.load, step))

    def converge(self, goal: float, observer: Observer | None) -> Solution:
        iteration, spectrum = self.iteration, self.iteration.spectrum
        history: list[dict[str, float]] = []
        while True:
            residual, goal = self._step(goal)
            energy, change = math.fsum(iteration.energy_parts.values()), residual.change
            history.append({"energy": energy, "residual": change})
            _log.info("SCF step %d: energy %.10f, density residual %.1e", len(history), energy, change)
            changes, error = [step["residual"] for step in history], self.equation.error_of(change, self.size)
            is_settled = change <= self._tolerance or self._is_at_rounding(changes)
            failure = None if is_settled else _why_stop(changes, self.settings)
            if is_settled or failure or spectrum.failure:
                break
            if observer is not None:
                unfinished = f"the SCF loop had reached a density residual of {change:.1e}"
                observer(iteration.solution(history, error, unfinished))
            with self.problem.stopwatch.stage("density"):
                self._mix(residual)
        if is_settled and not spectrum.failure and spectrum.filling.min() < 1:
            iteration.solve_states(min(goal, self.precision), self.precision)
        solution = iteration.solution(history, error, failure)
        if observer is not None:
            observer(solution)
        return solution


def _has_stalled(changes: list[float], steps: int, gain: float) -> bool:
    return len(changes) > steps and min(changes[-steps:]) > gain * min(changes[:-steps])


def _why_stop(changes: list[float], settings: ScfSettings) -> str | None:
    hint = "lower scf.damping, or raise model.smearing if levels cross at the Fermi level"
    state = f"a density residual of {changes[-1]:.1e} after {len(changes)} steps"
    if not changes[-1] < _DIVERGED * max(changes[0], 1):
        return f"the SCF loop diverged, with {state}; {hint}"
    if _has_stalled(changes, _STALLED_STEPS, _STALLED_GAIN):
        return f"the SCF loop stalled at {state}; {hint}"
    if len(changes) >= (settings.max_iterations or _MOST_STEPS[settings.mixing]):
        return f"the SCF loop had {state}; raise scf.max_iterations, or {hint}"
    return None
