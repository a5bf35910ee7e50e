"""The one loop that solves every model on a given basis. A linear model leaves it after one eigensolve."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable

from fastigapw.arrays import Reals
from fastigapw.model.model import Model
from fastigapw.scf.density import Symmetriser, density_of
from fastigapw.scf.guess import particle_count
from fastigapw.scf.iteration import Iteration
from fastigapw.scf.mixing import Mixer
from fastigapw.scf.screening import Kerker
from fastigapw.scf.solution import Problem, Solution, Start
from fastigapw.settings import BasisSettings, ScfSettings

Observer = Callable[[Solution], None]

_log = logging.getLogger("fastigapw")
_LOOSE = 1e-4  # the error allowed to empty states until they are reported
_DEPTH = 12
_NOISE = 1e-7  # the most that rounding may leave in a density residual, relative to the density
_PATIENCE = 25  # steps without a new least residual
_KOHN_SHAM_CURVATURE = 30.0  # a generous ratio of the energy's error to the squared density residual


def solve(
    problem: Problem, settings: BasisSettings, start: Start | None, observer: Observer | None = None, slack: float = 1.0
) -> Solution:
    """To `slack` times the basis's precision. `observer` sees the state after each step."""
    if problem.job.model.kind == "linear":
        solution = solve_at_fixed_density(problem, settings, start, slack)
        if observer is not None:
            observer(solution)
        return solution
    with problem.stopwatch.stage("setup"):
        loop = _Loop(Iteration(problem, settings, start), slack)
    is_warm = start is not None and start.density is not None and start.filling is not None
    goal = 1e-2 * loop.precision if is_warm else 1e-5
    return loop.converge(loop.goal_for(100 * loop.precision) if start and start.is_close else goal, observer)


def solve_at_fixed_density(
    problem: Problem, settings: BasisSettings, start: Start | None, slack: float = 1.0
) -> Solution:
    """One eigensolve, in the potential of the start's density."""
    with problem.stopwatch.stage("setup"):
        iteration = Iteration(problem, settings, start)
    goal = slack * iteration.basis.precision
    for_energy_alone = start is not None and start.is_close and problem.job.model.kind == "kohn-sham"
    iteration.solve_states(goal / (1 + for_energy_alone), _LOOSE if for_energy_alone else goal)
    return iteration.solution([], 0.0, None)


class _Loop:
    def __init__(self, iteration: Iteration, slack: float) -> None:
        self.iteration, self.problem, self.model = iteration, iteration.problem, iteration.model
        self.settings, self.fields = self.problem.job.scf, iteration.basis.fields
        self.precision = slack * iteration.basis.precision
        self._symmetriser: Symmetriser | None = None
        self.size = 0.0  # the density's norm

    def _symmetrised(self, density: Reals) -> Reals:
        kpoints, occupations = self.problem.kpoints, self.iteration.spectrum.occupations
        is_closed_shell = occupations is not None and (occupations.band_gap or 0) > 40 * self.model.smearing
        if kpoints.symmetry is None or (is_closed_shell and not kpoints.cartesian.any()):
            return density  # full shells at Γ are symmetric as they are
        self._symmetriser = self._symmetriser or Symmetriser(self.iteration.basis, kpoints.symmetry)
        return self._symmetriser(density)

    def _residual(self) -> tuple[Reals, Reals, float]:
        """Output less input density, the same as a load, and its L² norm."""
        problem, spectrum = self.problem, self.iteration.spectrum
        with problem.stopwatch.stage("density"):
            weights = problem.kpoints.weights[:, None] * spectrum.filling
            occupied = [(space, states, weights[k]) for k, (space, states) in spectrum.states.items()]
            output = density_of(self.iteration.basis, occupied, problem.team)
            self.size = self.size or problem.team.agree(self.fields.rough_norm(output))
            assert self.iteration.density is not None
            residual = self._symmetrised(output) - self.iteration.density
            weighted = self.fields.load(residual)
            return residual, weighted, problem.team.agree(math.sqrt(abs(residual @ weighted)))

    def _error_of(self, change: float) -> float:
        """About what a density residual leaves in the measure of `basis.tolerance`."""
        if self.model.kind == "kohn-sham":
            return _KOHN_SHAM_CURVATURE * change**2 / len(self.model.charges)
        if self.model.kind == "gross-pitaevskii":
            return change * max(abs(self.model.coupling) * self.size, 0.1)
        return change / 2

    @property
    def _tolerance(self) -> float:
        if self.settings.tolerance is not None:
            return self.settings.tolerance
        if self.model.kind != "kohn-sham":
            return max(3 * self.precision / self._error_of(1.0), 1e-11 * self.size)
        # The eigenvalues are of first order in the residual, and should be as good as the energy.
        per_atom = min(30 * self.precision, math.sqrt(self.precision / _KOHN_SHAM_CURVATURE))
        return max(per_atom * math.sqrt(len(self.model.charges)), 1e-11 * self.size)

    def _is_at_rounding(self, residuals: list[float]) -> bool:
        """Our own tolerance gives way to noise, which the error estimate then counts. A user's does not."""
        is_stuck = len(residuals) > 3 and min(residuals[-3:]) > 0.7 * min(residuals[:-3])
        return self.settings.tolerance is None and is_stuck and residuals[-1] < _NOISE * self.size

    def goal_for(self, change: float) -> float:
        """An eigenvalue error that keeps the density's own error far below `change`."""
        return max((0.01 * change) ** 2 / particle_count(self.iteration.basis), 1e-24)

    def _step(self, goal: float) -> tuple[Reals, Reals, float, float]:
        """States solved too loosely can fake a small residual, which would mislead the mixer. They are solved again."""
        for _ in range(3):
            self.iteration.solve_states(goal, max(goal, _LOOSE))
            residual, weighted, change = self._residual()
            needed = self.goal_for(max(change, self._tolerance))
            reached = self.iteration.occupied_sum(self.iteration.spectrum.filling * self.iteration.spectrum.errors)
            if (
                min(goal, reached / particle_count(self.iteration.basis)) <= 300 * needed
                or self.iteration.spectrum.failure
            ):
                break
            goal = needed
        return residual, weighted, change, min(goal, needed)

    def converge(self, goal: float, observer: Observer | None) -> Solution:
        iteration, spectrum = self.iteration, self.iteration.spectrum
        mixer, kerker = _mixer(self.settings, self.model), None
        is_attractive = self.model.kind == "gross-pitaevskii" and self.model.coupling < 0
        history: list[dict[str, float]] = []
        while True:
            residual, weighted, change, goal = self._step(goal)
            energy = math.fsum(iteration.energy_parts.values())
            history.append({"energy": energy, "residual": change})
            _log.info("SCF step %d: energy %.10f, density residual %.1e", len(history), energy, change)
            residuals = [step["residual"] for step in history]
            is_settled = change <= self._tolerance or self._is_at_rounding(residuals)
            failure = None if is_settled else _why_stop(residuals, self.settings)
            if is_settled or failure or spectrum.failure:
                break
            if observer is not None:
                unfinished = f"the SCF loop had reached a density residual of {change:.1e}"
                observer(iteration.solution(history, self._error_of(change), unfinished))
            with self.problem.stopwatch.stage("density"):
                step = None
                if self.settings.mixing == "anderson" and spectrum.occupations and spectrum.occupations.band_gap == 0:
                    kerker = kerker or Kerker(self.fields)
                    step = kerker(residual, weighted)
                if is_attractive and change > 0.02 * self.size:
                    # Plain steps always lower the energy here, while Anderson's may climb to a saddle.
                    mixer = _mixer(self.settings, self.model)
                assert iteration.density is not None
                iteration.move_to(mixer.next(iteration.density, residual, weighted, step))
        if is_settled and not spectrum.failure and spectrum.filling.min() < 1:
            iteration.solve_states(min(goal, self.precision), self.precision)
        solution = iteration.solution(history, self._error_of(change), failure)
        if observer is not None:
            observer(solution)
        return solution


def _mixer(settings: ScfSettings, model: Model) -> Mixer:
    if settings.mixing == "linear":
        return Mixer(settings.damping or 0.5, 0)
    damping = 0.8
    if model.kind == "gross-pitaevskii":  # the inverse of a uniform gas's response to its longest wave
        damping = 1 / (1 + 4 * max(model.coupling, 0) / model.cell.volume * (model.cell.length / (2 * math.pi)) ** 2)
    return Mixer(settings.damping or damping, _DEPTH)


def _why_stop(residuals: list[float], settings: ScfSettings) -> str | None:
    hint = "lower scf.damping, or raise model.smearing if levels cross at the Fermi level"
    state = f"a density residual of {residuals[-1]:.1e} after {len(residuals)} steps"
    if not residuals[-1] < 1e6 * max(residuals[0], 1):
        return f"the SCF loop diverged, with {state}; {hint}"
    if len(residuals) > _PATIENCE and min(residuals[-_PATIENCE:]) > 0.9 * min(residuals[:-_PATIENCE]):
        return f"the SCF loop stalled at {state}; {hint}"
    if len(residuals) >= (settings.max_iterations or (100 if settings.mixing == "anderson" else 500)):
        return f"the SCF loop had {state}; raise scf.max_iterations, or {hint}"
    return None
