"""The one loop that solves every equation on a given basis. A linear one leaves it after one eigensolve.

Each step finds the states in the input density's potential (`iteration.py`), and mixes the next input from their
density (`mixing.py`). The *residual* is the output density less the input, and its `norm` is taken in the equation's
metric. The eigensolver's tolerance tightens as that norm falls, so that the early steps are cheap.

The *error estimate* solves again on richer bases (`accuracy/estimate.py`). A basis's *precision* is the error, in
hartree, that its integrals and solvers may leave (`accuracy/choice.py`).

`make refit ONLY=scf` counts the steps and the eigensolver's work at other values of the numbers here.
"""

import copy
import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace

from fastigapw.bases.recipe import Recipe
from fastigapw.model.kpoints import KPoints
from fastigapw.runtime.parallel import Team
from fastigapw.runtime.progress import QUIET_SECONDS, duration
from fastigapw.scf.guess import particle_count
from fastigapw.scf.iteration import Iteration
from fastigapw.scf.mixing import DensityMixer, Residual
from fastigapw.scf.solution import Problem, Solution, Start
from fastigapw.settings import ScfSettings

Observer = Callable[[Solution], None]

_log = logging.getLogger("fastigapw")
# The eigensolver's tolerances on the eigenvalues.
_LOOSE = 1e-4  # hartree: the tolerance for empty states, until they are reported
_COLD_TOLERANCE = 3e-6  # hartree: the tolerance in a first step from free atoms
_WARM_SHARE = 1e-2  # in precisions: the tolerance in a first step from a solution
_GRID_CHANGE = 5e-3  # the residual to expect on a denser k-grid, over the root of the number of atoms
_EMPTY_SLACK = 1e4  # empty states that will be reported are this much looser than full ones, down to the precision
_CLOSE_EXCESS = 15.0  # the first residual to expect in the error estimate's solves, over the one allowed
_DENSITY_SHARE = 0.04  # the share of the density's residual that may come from the errors of the states
_LEAST_EXCESS = 3.0  # for that share, the residual counts as at least this many times the one allowed
_TOLERANCE_SLACK = 30.0  # states that miss the needed tolerance by more than this factor are solved again
_MOST_RESOLVES = 3  # the most eigensolves in one step
_LEAST_TOLERANCE = 1e-24  # hartree: a floor, so that a vanishing residual does not ask for exact eigenvalues
TIGHT_SLACK = 0.03  # the factor on the precision for eigenvalues and states that are asked for after a run
_NEARLY_EMPTY_SLACK = 30.0  # in the estimate, a nearly empty state may be this much looser than an atom's energy
_FORCE_FACTOR = 500  # per hartree: the states of the estimate then leave a tenth of the basis's error in the forces
_FORCE_RESPONSE = 0.25  # the most error that a residual leaves in a force, over the residual's norm
_NOISE_SHARE = 0.08  # the share of the tolerance on the forces that the residual may take
# Stopping. Residuals are relative to the density, and a gain is the ratio of a later residual to an earlier one.
_ROUNDING, _NOISE = 1e-11, 1e-7  # the least residual that is asked for, and the most that rounding may leave
_STUCK_STEPS, _STUCK_GAIN = 3, 0.7  # this many steps that do not reach this gain show rounding
_SLOW_STEPS, _SLOW_GAIN = 6, 0.5  # this many steps that do not reach this gain are too slow for an open shell
_STALLED_STEPS, _STALLED_GAIN, _DIVERGED = 25, 0.9, 1e6  # the loop fails on such a stall, or on such growth
_COARSE_SLACK, _MOST_COARSE_STEPS = 30.0, 10  # a coarse k-grid stops early, as its density is further off than this
_USUAL_GAIN, _SLOWEST_GAIN = 0.2, 0.4  # the gains of one step that the estimate of the time left assumes
_MOST_STEPS = {"anderson": 100, "linear": 500}  # the default of `scf.max_iterations`, by the kind of mixing


def solve(
    problem: Problem, recipe: Recipe, start: Start | None, observer: Observer | None = None, slack: float = 1.0
) -> Solution:
    """Solve the problem on one basis, to `slack` times its precision. `observer` sees the state after each step."""
    if not problem.equation.is_self_consistent:
        solution = solve_at_fixed_density(problem, recipe, start, slack)
        if observer is not None:
            observer(solution)
        return solution
    return Loop(problem, recipe, start, observer, slack).converge()


def solve_at_fixed_density(problem: Problem, recipe: Recipe, start: Start | None, slack: float = 1.0) -> Solution:
    """Find the states once, in the potential of the start's density.

    A start that `is_close` marks a solve of the error estimate. Such a solve also gets forces, if the job wants them.
    """
    with problem.stopwatch.stage("setup"):
        iteration = Iteration(problem, recipe, start)
    tolerance = slack * recipe.precision
    if start is not None and start.is_close and not problem.equation.measures_eigenvalues:
        _solve_for_estimate(iteration, tolerance)
    else:
        iteration.solve_states(tolerance, tolerance)
    solution = iteration.solution([], 0.0, None)
    if start is None or not start.is_close or not problem.job.properties.are_wanted or solution.failure:
        return solution
    # To compare forces, the occupations stay as they were: unscreened, their change would count far too much.
    assert solution.occupations is not None and start.occupation_numbers is not None
    iteration.spectrum.occupations = replace(solution.occupations, numbers=start.occupation_numbers)
    return replace(solution, derivatives=iteration.derivatives())


def _solve_for_estimate(iteration: Iteration, energy_error: float) -> None:
    """Find the states for the error estimate, so that their errors add up to about `energy_error` for each atom.

    A force's error is of first order in that of the states, and so goes as the root of the eigenvalues' error. To
    keep it in proportion to `energy_error`, the eigenvalues need `_FORCE_FACTOR` × energy_error².
    """
    job = iteration.problem.job
    tolerance = energy_error * len(job.model.charges) / particle_count(iteration.basis)
    if job.properties.are_wanted:
        tolerance = min(tolerance, _FORCE_FACTOR * energy_error**2)
    iteration.solve_states(tolerance, min(_NEARLY_EMPTY_SLACK * energy_error, _LOOSE))


class Loop:
    """The SCF loop. It can settle on a coarse k-grid first, and go on to denser ones with its mixing history."""

    def __init__(
        self, problem: Problem, recipe: Recipe, start: Start | None, observer: Observer | None, slack: float = 1.0
    ) -> None:
        with problem.stopwatch.stage("setup"):
            self.iteration = Iteration(problem, recipe, start)
        self.equation, self.settings = problem.equation, problem.job.scf
        self.observer, self.precision = observer, slack * recipe.precision
        self.history: list[dict[str, float]] = []
        self._mixer = DensityMixer(self.iteration, start)
        self._tolerance = self._last_tolerance = _COLD_TOLERANCE
        self._last_norm = 0.0
        is_for_estimate = start is not None and start.is_close
        # The estimate needs only a digit or two of the change in a force, so it may stop once the energy has settled.
        self._is_for_energy = problem.job.is_for_energy and (is_for_estimate or not problem.job.properties.are_wanted)
        self._watches_energy = self._is_for_energy and recipe.has_slow_waves
        if is_for_estimate:
            self._tolerance = self.eigensolver_tolerance(_CLOSE_EXCESS * self._allowed_residual())
        elif start is not None and start.density is not None and start.occupation_numbers is not None:
            self._tolerance = _WARM_SHARE * self.precision

    @property
    def problem(self) -> Problem:
        return self.iteration.problem

    def sample(self, kpoints: KPoints) -> None:
        """Go on with these k-points, from the present density."""
        if kpoints is not self.problem.kpoints:
            with self.problem.stopwatch.stage("setup"):
                self.iteration.sample(kpoints)
            expected = _GRID_CHANGE * math.sqrt(len(self.problem.job.model.charges))
            self._tolerance = self.eigensolver_tolerance(max(expected, self._last_norm))
            self._mixer.note_new_kgrid()

    def _excess(self, residual: Residual) -> float:
        """Return the ratio of the residual to the one allowed. A user's bound is on the L² norm."""
        if self.settings.tolerance is not None:
            return residual.l2 / self.settings.tolerance
        return residual.norm / self._allowed_residual()

    def _allowed_residual(self) -> float:
        """Return the norm of the residual at which the loop may stop."""
        job = self.problem.job
        allowed = self.equation.allowed_residual(self.precision, self._mixer.size, self._is_for_energy)
        if job.properties.force_tolerance is not None:
            allowed = min(allowed, _NOISE_SHARE * job.properties.force_tolerance / _FORCE_RESPONSE)
        if job.largest_residual is not None:
            allowed = min(allowed, job.largest_residual)
        return max(allowed, _ROUNDING * self._mixer.size)

    def _is_energy_moving(self) -> bool:
        """Whether the energy may still change by more than the precision, though the residual is small.

        The Coulomb norm hardly sees the ripples of a thin density (`Recipe.has_slow_waves`). So a loop that stops on
        the energy alone must also see it settle from one step to the next.
        """
        energies = [step["energy"] / len(self.problem.job.model.charges) for step in self.history[-2:]]
        return self._watches_energy and (len(energies) < 2 or abs(energies[1] - energies[0]) > self.precision)

    def _is_at_rounding(self, norms: list[float]) -> bool:
        """Whether rounding keeps the residual from falling, so that the loop may stop.

        The automatic tolerance gives way to such noise, which the error estimate then counts. A user's does not.
        """
        is_noise = norms[-1] < _NOISE * self._mixer.size and _has_stalled(norms, _STUCK_STEPS, _STUCK_GAIN)
        return self.settings.tolerance is None and is_noise

    def eigensolver_tolerance(self, norm: float) -> float:
        """Return an eigenvalue error that keeps the resulting error of the density far below a residual's `norm`.

        The eigenvalues' error is of second order in that of the states, and the density's of first: hence the square.
        """
        return max((_DENSITY_SHARE * norm) ** 2 / particle_count(self.iteration.basis), _LEAST_TOLERANCE)

    def _step(self, reports_eigenvalues: bool) -> Residual:
        """Find the states of the input density, and return the residual of their density.

        Loosely solved states can fake a small residual, which would mislead the mixer, so they are solved again.
        """
        iteration, spectrum = self.iteration, self.iteration.spectrum
        for _ in range(_MOST_RESOLVES):
            for_empty = max(_EMPTY_SLACK * self._tolerance, self.precision) if reports_eigenvalues else _LOOSE
            iteration.solve_states(self._tolerance, min(for_empty, _LOOSE))
            with self.problem.stopwatch.stage("density"):
                output = iteration.output_density(spectrum.occupation_numbers, self._mixer.narrow_shells.shells)
                residual = self._mixer.residual(*output)
            excess = max(self._excess(residual), 1e-30)
            # The last factor raises the residual to `_LEAST_EXCESS` times the allowed one, if it is below that.
            needed = self.eigensolver_tolerance(min(residual.l2, residual.norm) * max(1, _LEAST_EXCESS / excess))
            # A state adds f·δψ to the density's error, and δψ² goes as its eigenvalue's error: hence the weight f².
            summed_error = iteration.occupied_sum(spectrum.occupation_numbers * spectrum.errors)
            reached = summed_error / particle_count(iteration.basis)
            is_good = min(self._tolerance, reached) <= _TOLERANCE_SLACK * needed
            self._last_tolerance, self._tolerance = self._tolerance, min(self._tolerance, needed)
            if is_good or spectrum.failure:
                break
        return residual

    def converge(self, is_final: bool = True) -> Solution:
        """Iterate to self-consistency or, unless this k-grid `is_final`, only as far as helps on the next one."""
        iteration, spectrum, norms, start = self.iteration, self.iteration.spectrum, [], time.perf_counter()
        self._mixer.begin()
        reports_eigenvalues = is_final and not self.problem.job.is_for_energy
        free_energy, last_fall = math.inf, 0  # a stall counts from the last step at which a descent lowered F
        while True:
            residual = self._step(reports_eigenvalues)
            norms.append(norm := residual.norm)
            self._last_norm = norm
            excess = self._excess(residual) / (1 if is_final else _COARSE_SLACK)
            # The history and the log show the L² norm, while `norms` are in the equation's metric.
            self.history.append({"energy": math.fsum(iteration.energy_parts.values()), "residual": residual.l2})
            self._report(norms, excess, time.perf_counter() - start)
            error = self.equation.error_of(norm, self._mixer.size)
            is_settled = (excess <= 1 and not self._is_energy_moving()) or self._is_at_rounding(norms)
            is_settled = is_settled or (not is_final and len(norms) >= _MOST_COARSE_STEPS)
            with self.problem.stopwatch.stage("density"):
                is_settled = is_settled and not (is_final and self._mixer.leaves_saddle(self.precision))
            if (descent := self._mixer.descent) and descent.free_energy < free_energy - self.precision:
                free_energy, last_fall = descent.free_energy, len(norms) - 1
            failure = None if is_settled and is_final else _why_stop(norms[last_fall:], self.history, self.settings)
            if is_settled or failure or spectrum.failure:
                break
            self._observe(error, f"the SCF loop had reached a density residual of {residual.l2:.1e}")
            with self.problem.stopwatch.stage("density"):
                iteration.move_to(self._mixer.next_density(residual, _has_stalled(norms, _SLOW_STEPS, _SLOW_GAIN)))
        has_forces = is_final and is_settled and not spectrum.failure and self.problem.job.properties.are_wanted
        derivatives = iteration.derivatives(residual.output) if has_forces else None
        # The empty states may still be loose, if the loop has ended sooner than its tolerances foresaw.
        if reports_eigenvalues and is_settled and not spectrum.failure and spectrum.is_looser_than(self.precision):
            iteration.solve_states(min(self._last_tolerance, self.precision), self.precision)
        self._observe(error, failure)
        self._mixer.finish(residual)
        solution, steps = iteration.solution(self.history, error, failure), tuple(self._mixer.mixing_history)
        return replace(solution, mixing_history=steps, derivatives=derivatives, force_noise=_FORCE_RESPONSE * norm)

    def at_fixed_density(self) -> Solution:
        """Return the solution after one eigensolve in the present potential."""
        self.iteration.solve_states(min(self._tolerance, self.precision), _LOOSE)
        return self.iteration.solution(self.history, 0.0, None)

    def on_sample(self, kpoints: KPoints, team: Team) -> Solution:
        """Return the solution that a `team` finds on these k-points in the present potential. The loop keeps its own.

        The error estimate compares its solves on richer bases with this one, so it is solved as tightly as they are.
        """
        iteration = copy.copy(self.iteration)
        iteration.problem = replace(self.problem, team=team)
        iteration.sample(kpoints)
        _solve_for_estimate(iteration, self.precision)
        solution = iteration.solution([], 0.0, None)
        has_forces = self.problem.job.properties.are_wanted
        return replace(solution, derivatives=iteration.derivatives()) if has_forces else solution

    def _observe(self, error: float, failure: str | None) -> None:
        if self.observer is not None:
            self.observer(self.iteration.solution(self.history, error, failure))

    def _report(self, norms: list[float], excess: float, seconds: float) -> None:
        """Log the last step, with an estimate of the time left if the loop is slow."""
        left = ""
        if seconds > QUIET_SECONDS and excess > 1:
            gain = (norms[-1] / norms[0]) ** (1 / (len(norms) - 1)) if len(norms) > 1 else _USUAL_GAIN
            steps = math.ceil(-math.log(excess) / math.log(min(gain, _SLOWEST_GAIN)))
            left = f"; about {duration(steps * seconds / len(norms))} left on these k-points"
        energy, residual = self.history[-1]["energy"], self.history[-1]["residual"]
        _log.info("SCF step %d: energy %.10f, density residual %.1e%s", len(self.history), energy, residual, left)


def _has_stalled(norms: list[float], steps: int, gain: float) -> bool:
    """Whether the last `steps` residuals all lie above `gain` times the least one before them."""
    return len(norms) > steps and min(norms[-steps:]) > gain * min(norms[:-steps])


def _why_stop(norms: list[float], history: list[dict[str, float]], settings: ScfSettings) -> str | None:
    """Return the reason to give up, or None to go on."""
    hint = "lower scf.damping, or raise model.smearing if levels cross at the Fermi level"
    state = f"a density residual of {history[-1]['residual']:.1e} after {len(history)} steps"
    if not norms[-1] < _DIVERGED * max(norms[0], 1):
        return f"the SCF loop diverged, with {state}; {hint}"
    if _has_stalled(norms, _STALLED_STEPS, _STALLED_GAIN):
        return f"the SCF loop stalled at {state}; {hint}"
    if len(history) >= (settings.max_iterations or _MOST_STEPS[settings.mixing]):
        return f"the SCF loop had {state}; raise scf.max_iterations, or {hint}"
    return None
