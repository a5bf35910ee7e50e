"""Solve, estimate, and refine from the last solution until the estimate meets the tolerance."""

import logging
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from fastigapw.accuracy.choice import is_fixed
from fastigapw.accuracy.estimate import Estimate, errors_by_species, estimate_error, on_few_kpoints
from fastigapw.accuracy.planning import Plan, kpoints_of
from fastigapw.accuracy.sampling import choose_grid, coarser_grids, typical_grid
from fastigapw.accuracy.tightening import BUDGET, finer_basis, lack_of_memory, usual_obstacle
from fastigapw.model.elements import symbol_of
from fastigapw.model.kpoints import KPoints
from fastigapw.scf.loop import Loop, Observer, solve
from fastigapw.scf.solution import Problem, Solution
from fastigapw.settings import Job

_log = logging.getLogger("fastigapw")
_MOST_ROUNDS = 8
_LEAST_GAIN = 0.6  # the factor by which two more rounds must lower the estimate


@dataclass(frozen=True, eq=False)
class Outcome:
    """`history` and `eigensolver_steps` cover every basis that was tried. `failure` is None if all is converged."""

    solution: Solution
    estimate: Estimate | None
    history: list[dict[str, float]]
    eigensolver_steps: int
    failure: str | None
    kpoint_error: float | None = None


def solve_to_tolerance(problem: Problem, plan: Plan, earlier: Solution | None, observer: Observer | None) -> Outcome:
    """The basis is settled on the coarsest k-grid, and only the last one is taken on to the others."""
    job, grids = problem.job, [problem.kpoints]
    if earlier is None or None in problem.kpoints.numbers_in(earlier.kpoints):
        grids = [*coarser_grids(job, problem.kpoints), *grids]
    is_final = len(grids) == 1 and job.kpoints.tolerance is None
    typical = problem.kpoints if job.kpoints.tolerance is None else _on_grid(job, typical_grid(job.model))
    outcome, loop = _settle_basis(replace(problem, kpoints=grids[0]), plan, earlier, observer, is_final, typical)
    if loop is not None and not is_final and not outcome.solution.failure:
        outcome = _finish(outcome, loop, grids[1:])
    if outcome.estimate is None or not problem.equation.is_stationary:
        return outcome
    # The richer solves kept the density, and so cannot show what that leaves.
    total = outcome.estimate.total + outcome.solution.scf_error
    outcome = replace(outcome, estimate=replace(outcome.estimate, total=total))
    if total > job.basis.tolerance and not outcome.failure and not is_fixed(job.model, job.basis):
        return _missed([outcome], job.basis.tolerance, usual_obstacle(job))
    return outcome


def _on_grid(job: Job, grid: tuple[int, ...]) -> KPoints:
    return kpoints_of(replace(job, kpoints=replace(job.kpoints, grid=grid)))


def _finish(outcome: Outcome, loop: Loop, grids: list[KPoints]) -> Outcome:
    job, solution, steps = loop.problem.job, outcome.solution, len(loop.history)
    error, failure = None, None
    if job.kpoints.tolerance is not None:
        error, obstacle = choose_grid(loop, solution, partial(_on_grid, job))
        failure = (
            obstacle
            and f"the k-point estimate {error:.1e} misses kpoints.tolerance = {job.kpoints.tolerance:g}: {obstacle}"
        )
        grids = [loop.problem.kpoints]
    for kpoints in grids:
        _log.info("Going on with %d k-points", len(kpoints.weights))
        loop.sample(kpoints)
        solution = loop.converge(kpoints is grids[-1])
        if solution.failure:
            break
    history, most_steps = (
        outcome.history + loop.history[steps:],
        max(outcome.eigensolver_steps, solution.eigensolver_steps),
    )
    estimate = None if solution.failure else outcome.estimate
    return Outcome(solution, estimate, history, most_steps, solution.failure or outcome.failure or failure, error)


def _settle_basis(
    problem: Problem, plan: Plan, earlier: Solution | None, observer: Observer | None, is_final: bool, typical: KPoints
) -> tuple[Outcome, Loop | None]:
    """The best outcome, with the loop that reached it if the equation has one. Errors are those on `typical`."""
    job = problem.job
    fixed, tolerance = is_fixed(job.model, job.basis), job.basis.tolerance
    recipe, aim = plan.recipe, plan.aim
    if plan.is_cut:
        _log.info("The basis for this tolerance would not fit in memory, so a coarser one is used")
    loops: dict[Outcome, Loop | None] = {}
    history: list[dict[str, float]] = []
    steps, obstacle = 0, None
    for _ in range(_MOST_ROUNDS):
        keys = {key: getattr(recipe.as_given(), key) for key in ("method", "patch", "cutoff", "degree", "lmax")}
        _log.info(
            "Basis: %s", ", ".join(f"{key} {_largest(value)}" for key, value in keys.items() if value is not None)
        )
        start = earlier.as_start(problem.kpoints) if earlier else None
        loop = Loop(problem, recipe, start, observer) if problem.equation.is_self_consistent else None
        solution = loop.converge(is_final) if loop else solve(problem, recipe, start, observer)
        history, steps = history + solution.history, max(steps, solution.eigensolver_steps)
        if solution.failure or (fixed and not job.basis.estimate):
            return Outcome(solution, None, history, steps, solution.failure), loop
        with problem.stopwatch.stage("estimate"):
            sample = on_few_kpoints(problem, solution, loop, typical)
            estimate = estimate_error(*sample)
            # What the SCF loop will leave, on these k-points or the last ones.
            left = (solution.scf_error if is_final else recipe.precision) * problem.equation.is_stationary
            is_enough = fixed or estimate.total + left <= tolerance
            parts = {}
            if (job.basis.estimate and not job.is_for_energy) or (
                not is_enough and estimate.patches > BUDGET * tolerance / 2
            ):
                parts = errors_by_species(*sample)
        estimate = replace(estimate, by_species=_by_symbol(parts))
        _log.info(
            "Error estimate %.1e: plane waves %.1e, patches %.1e",
            estimate.total,
            estimate.plane_waves,
            estimate.patches,
        )
        outcome = Outcome(solution, estimate, history, steps, estimate.failure)
        if is_enough or estimate.failure:
            return outcome, loop
        loops[outcome] = loop
        errors = list(map(_error, loops))
        if errors[:-2] and min(errors[-2:]) > _LEAST_GAIN * min(errors[:-2]):
            break
        densest = replace(problem, kpoints=typical)
        recipe, aim, obstacle = problem.team.agree(finer_basis(densest, solution, aim, estimate, parts, len(loops)))
        if obstacle := lack_of_memory() if plan.is_cut else obstacle:
            break
        solution.release()
        earlier = solution
    return _missed(list(loops), tolerance, obstacle or usual_obstacle(job)), loops[min(loops, key=_error)]


def _largest(value: Any) -> Any:
    return max(value) if isinstance(value, tuple) else value


def _by_symbol(parts: dict[tuple[str, float], float]) -> dict[str, dict[str, float]] | None:
    table: dict[str, dict[str, float]] = {}
    for (part, charge), error in parts.items():
        table.setdefault(symbol_of(charge), {})[part] = error
    return table or None


def _error(outcome: Outcome) -> float:
    return outcome.estimate.total if outcome.estimate else math.inf


def _missed(outcomes: list[Outcome], tolerance: float, obstacle: str) -> Outcome:
    best = min(outcomes, key=_error)
    message = f"the error estimate {_error(best):.1e} misses basis.tolerance = {tolerance:g}: {obstacle}"
    return replace(best, failure=message)
