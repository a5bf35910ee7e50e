"""Solve, estimate, and refine from the last solution until the estimate meets the tolerance.

Each round solves in one basis, and estimates its error from solves in richer ones (`estimate.py`). If that is too
large, `tightening.py` chooses a finer basis. All rounds are on the coarsest k-grid; only the last basis goes on.
The exception is a crystal that becomes magnetic only on the denser grids, whose error is estimated again there.
"""

import logging
import math
from dataclasses import dataclass, replace
from functools import partial

from fastigapw.accuracy.choice import is_fixed, loop_slack
from fastigapw.accuracy.estimate import (
    Estimate,
    Sample,
    errors_by_species,
    estimate_error,
    force_excess,
    on_few_kpoints,
    with_loop_errors,
)
from fastigapw.accuracy.planning import Plan
from fastigapw.accuracy.sampling import choose_grid, coarser_grids, kpoints_on, typical_grid
from fastigapw.accuracy.tightening import BASIS_SHARE, finer_basis, lack_of_memory, usual_obstacle
from fastigapw.bases.recipe import Recipe
from fastigapw.model.elements import symbol_of
from fastigapw.model.kpoints import KPoints
from fastigapw.scf.loop import Loop, Observer, solve
from fastigapw.scf.magnetism import largest_moment
from fastigapw.scf.solution import Problem, Solution
from fastigapw.settings import Job

_log = logging.getLogger("fastigapw")
_MOST_ROUNDS = 8  # the most bases that a run tries
_STALLED_RATIO = 0.6  # refinement has stalled unless two more bases bring the estimate below this share of its best
# In μB, and a choice: an estimate no longer holds for a state whose moments have grown by more. Ferromagnetic NiO has
# none on two k-points and 1.4 μB on more, where the first estimate of 8e-5 Ha an atom misses an error of 1.3e-4.
_NEW_MOMENT = 1.0
_SCF_OBSTACLE = "the SCF loop left more than its share of it; lower scf.tolerance or basis.precision"


@dataclass(frozen=True, eq=False)
class Outcome:
    """A run's solution with its error estimates.

    `history` has the SCF steps in every basis that was tried, and `eigensolver_steps` is the most that one eigensolve
    took. `failure` is None if all is converged. It may be a missed tolerance, while `solution.failure` is only ever
    that of the SCF loop or the eigensolver.
    """

    solution: Solution
    estimate: Estimate | None
    history: list[dict[str, float]]
    eigensolver_steps: int
    failure: str | None
    kpoint_error: float | None = None


def solve_to_tolerance(problem: Problem, plan: Plan, earlier: Solution | None, observer: Observer | None) -> Outcome:
    """Refine the basis on the coarsest k-grid, then converge with that basis on the denser grids.

    `earlier` is a solution to start from, if there is one. If it has all the k-points, the coarser grids are skipped.
    """
    job, grids = problem.job, [problem.kpoints]
    if earlier is None or None in problem.kpoints.indices_in(earlier.kpoints):
        grids = [*coarser_grids(job, problem.kpoints), *grids]
    is_final = len(grids) == 1 and job.kpoints.tolerance is None
    typical = problem.kpoints if job.kpoints.tolerance is None else kpoints_on(job, typical_grid(job))
    outcome, loop = _settle_basis(replace(problem, kpoints=grids[0]), plan, earlier, observer, is_final, typical)
    if loop is not None and not is_final and not outcome.solution.failure:
        estimated, outcome = outcome.solution, _converge_on_grids(outcome, loop, grids[1:])
        if outcome.estimate is not None and problem.team.agree(_has_become_magnetic(estimated, outcome.solution)):
            outcome = _settle_again(problem, plan, outcome, observer)
    if outcome.estimate is None or not problem.equation.is_stationary:
        return outcome  # the estimate of any other equation already holds the SCF loop's error
    outcome = replace(outcome, estimate=with_loop_errors(outcome.estimate, outcome.solution))
    if excess(outcome, job) > 1 and not outcome.failure and not is_fixed(job.model, job.basis):
        return _with_failure(outcome, job, _SCF_OBSTACLE)
    return outcome


def _has_become_magnetic(before: Solution, after: Solution) -> bool:
    assert before.density is not None and after.density is not None
    return largest_moment(after.basis, after.density) > largest_moment(before.basis, before.density) + _NEW_MOMENT


def _settle_again(problem: Problem, plan: Plan, last: Outcome, observer: Observer | None) -> Outcome:
    """Estimate the error on the final k-grid, and refine the basis there if need be."""
    solution, kpoints = last.solution, last.solution.kpoints
    problem, plan = replace(problem, kpoints=kpoints), replace(plan, recipe=solution.recipe)
    outcome, _ = _settle_basis(problem, plan, solution, observer, True, kpoints)
    history, steps = last.history + outcome.history, max(last.eigensolver_steps, outcome.eigensolver_steps)
    return Outcome(
        outcome.solution, outcome.estimate, history, steps, outcome.failure or last.failure, last.kpoint_error
    )


def _converge_on_grids(outcome: Outcome, loop: Loop, grids: list[KPoints]) -> Outcome:
    """Converge the SCF loop on each of `grids` in turn, or on a grid chosen to meet `kpoints.tolerance`."""
    job, solution, steps = loop.problem.job, outcome.solution, len(loop.history)
    error, failure = None, None
    if job.kpoints.tolerance is not None:
        error, obstacle = choose_grid(loop, solution)
        cause = f"the k-point estimate {error:.1e} misses kpoints.tolerance = {job.kpoints.tolerance:g}"
        failure = f"{cause}: {obstacle}" if obstacle else None
        grids = [loop.problem.kpoints]  # `choose_grid` has left the loop on the grid that it chose
    for kpoints in grids:
        _log.info("Going on with %d k-points", len(kpoints.weights))
        loop.sample(kpoints)
        solution = loop.converge(kpoints is grids[-1])
        if solution.failure:
            break
    history = outcome.history + loop.history[steps:]
    most_steps = max(outcome.eigensolver_steps, solution.eigensolver_steps)
    estimate = None if solution.failure else outcome.estimate
    return Outcome(solution, estimate, history, most_steps, solution.failure or outcome.failure or failure, error)


def _settle_basis(
    problem: Problem, plan: Plan, earlier: Solution | None, observer: Observer | None, is_final: bool, typical: KPoints
) -> tuple[Outcome, Loop | None]:
    """Refine the basis until it meets the tolerance. Return the best outcome, and its SCF loop if it has one.

    Each round solves in one basis and estimates its error. The estimate samples the grid `typical`, which is the final
    k-grid or stands for it. `is_final` says that no denser k-grid will follow.
    """
    job, recipe, budget = problem.job, plan.recipe, plan.budget
    if plan.is_cut:
        _log.info("The basis for this tolerance would not fit in memory, so a coarser one is used")
    loops: dict[Outcome, Loop | None] = {}
    history: list[dict[str, float]] = []
    steps, obstacle = 0, None
    while not obstacle:
        _log.info("Basis: %s", _summary(recipe))
        start = earlier.as_start(problem.kpoints) if earlier else None
        loop = Loop(problem, recipe, start, observer, loop_slack(job)) if problem.equation.is_self_consistent else None
        # If the estimate's solves go on to self-consistency, the solution that they start from must reach it too.
        converges_fully = is_final or not problem.equation.keeps_density(recipe)
        solution = loop.converge(converges_fully) if loop else solve(problem, recipe, start, observer)
        history, steps = history + solution.history, max(steps, solution.eigensolver_steps)
        if solution.failure or (is_fixed(job.model, job.basis) and not job.basis.estimate):
            return Outcome(solution, None, history, steps, solution.failure), loop
        with problem.stopwatch.stage("estimate"):
            # The SCF loop will leave this error, on these k-points or on the final ones.
            scf_error = solution.scf_error if is_final else loop_slack(job) * recipe.precision
            estimate, parts, missed = _judged(problem, on_few_kpoints(problem, solution, loop, typical), scf_error)
        outcome = Outcome(solution, estimate, history, steps, estimate.failure)
        if missed is None or estimate.failure:
            return outcome, loop
        loops[outcome], earlier = loop, solution
        if not (obstacle := _reason_to_stop(job, plan, list(loops))):
            final = replace(problem, kpoints=typical, job=replace(job, basis=replace(job.basis, tolerance=missed)))
            finer = finer_basis(final, solution, budget, estimate, parts, len(loops))
            recipe, budget, obstacle = problem.team.agree(finer)
        solution.release()
    best = min(loops, key=partial(excess, job=job))
    return _with_failure(replace(best, history=history, eigensolver_steps=steps), job, obstacle), loops[best]


def _judged(
    problem: Problem, sample: Sample, scf_error: float
) -> tuple[Estimate, dict[tuple[str, float], float], float | None]:
    """Return a sample's estimate, its patches' error in parts, and the energy's tolerance if that is missed.

    If the forces or the stress exceed the basis's share of their tolerance by a ratio r > 1, the energy's tolerance is
    min(`basis.tolerance`, estimate / r). So the basis is refined for them as it would be for the energy.
    The parts go by `Recipe.parts` and by element. They cost a solve each, so they are left out unless they are needed.
    """
    job, estimate = problem.job, estimate_error(sample)
    force_ratio = force_excess(estimate, job.properties) / BASIS_SHARE
    tolerance = min(job.basis.tolerance, estimate.total / force_ratio if force_ratio > 1 else math.inf)
    total = estimate.total + (scf_error if problem.equation.is_stationary else 0)  # other estimates hold it already
    is_missed = not (total <= tolerance or is_fixed(job.model, job.basis))
    must_refine_patches = is_missed and estimate.patches > BASIS_SHARE * tolerance / 2  # the waves have the other half
    parts = errors_by_species(sample) if must_refine_patches or (job.basis.estimate and job.wants_species) else {}
    message = "Error estimate %.1e: plane waves %.1e, patches %.1e"
    _log.info(message, estimate.total, estimate.plane_waves, estimate.patches)
    return replace(estimate, by_species=_by_symbol(parts)), parts, tolerance if is_missed else None


def _reason_to_stop(job: Job, plan: Plan, tried: list[Outcome]) -> str | None:
    """Return why no further basis should be tried after these, which all miss the tolerance."""
    if plan.is_cut:
        return lack_of_memory()
    errors = [excess(outcome, job) for outcome in tried]
    # Where the error falls slowly with the cutoff, the first estimate may have missed some of it, and does not count.
    errors = errors[1:] if plan.recipe.has_slow_waves else errors
    if len(errors) > 2 and min(errors[-2:]) > _STALLED_RATIO * min(errors[:-2]):
        return usual_obstacle(job)
    if len(tried) == _MOST_ROUNDS:
        return f"it was still falling after {_MOST_ROUNDS} bases; ask for a lower tolerance, to start from a finer one"
    return None


def _summary(recipe: Recipe) -> str:
    """Return the basis's main keys for the log, with the largest value of any that varies by patch."""
    keys = {key: getattr(recipe.as_given(), key) for key in ("method", "patch", "cutoff", "degree", "lmax")}
    largest = {key: max(value) if isinstance(value, tuple) else value for key, value in keys.items()}
    return ", ".join(f"{key} {value}" for key, value in largest.items() if value is not None)


def _by_symbol(parts: dict[tuple[str, float], float]) -> dict[str, dict[str, float]] | None:
    """Regroup errors keyed by (part, nuclear charge) as {element symbol: {part: error}}."""
    table: dict[str, dict[str, float]] = {}
    for (part, charge), error in parts.items():
        table.setdefault(symbol_of(charge), {})[part] = error
    return table or None


def excess(outcome: Outcome, job: Job) -> float:
    """Return the largest ratio of an error estimate to its tolerance, among the energy, forces and stress."""
    if outcome.estimate is None:
        return math.inf
    return max(outcome.estimate.total / job.basis.tolerance, force_excess(outcome.estimate, job.properties))


def _with_failure(outcome: Outcome, job: Job, obstacle: str) -> Outcome:
    """Mark the outcome as failed, saying which tolerance it misses and what `obstacle` ended the refinement."""
    estimate = outcome.estimate
    assert estimate is not None
    cause = f"the error estimate {estimate.total:.1e} misses basis.tolerance = {job.basis.tolerance:g}"
    if force_excess(estimate, job.properties) > estimate.total / job.basis.tolerance:
        cause = (
            f"the error estimates of the forces and the stress, {estimate.forces:.1e} and {estimate.stress:.1e}, "
            f"are too large for properties.force_tolerance = {job.properties.force_tolerance:g}"
        )
        if job.properties.stress_tolerance:
            cause += f" and the {job.properties.stress_tolerance:.1e} that a relaxing cell allows"
    return replace(outcome, failure=f"{cause}: {obstacle}")
