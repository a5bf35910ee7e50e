"""Solve, estimate, and refine from the last solution until the estimate meets the tolerance."""

import logging
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from fastigapw.accuracy.choice import choose_basis, is_fixed
from fastigapw.accuracy.estimate import Estimate, errors_by_species, estimate_error, on_few_kpoints
from fastigapw.accuracy.planning import Plan, finest_tolerance, fits, kpoints_of, needed_bytes
from fastigapw.accuracy.sampling import choose_grid, coarser_grids, typical_grid
from fastigapw.bases.recipe import Aim, Recipe
from fastigapw.model.elements import symbol_of
from fastigapw.model.kpoints import KPoints
from fastigapw.runtime.memory import available_bytes
from fastigapw.scf.loop import Loop, Observer, solve
from fastigapw.scf.solution import Problem, Solution
from fastigapw.settings import Job

_log = logging.getLogger("fastigapw")
_MOST_ROUNDS = 8
_LEAST_GAIN = 0.6  # the factor by which two more rounds must lower the estimate
_BUDGET = 0.9  # of the tolerance, for the waves and the patches; the solvers have the rest
_OVERSHOOT, _LARGEST_STEP = 0.6, 1e-4  # factors on an aim: a further round costs more than a basis that is too fine
_MOST_HALVINGS = 12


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
        return _missed([outcome], job.basis.tolerance, _obstacle(job))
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
                not is_enough and estimate.patches > _BUDGET * tolerance / 2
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
        recipe, aim, obstacle = problem.team.agree(_refine(problem, solution, aim, estimate, parts, len(loops)))
        if obstacle := _lack_of_memory() if plan.is_cut else obstacle:
            break
        solution.release()
        earlier = solution
    return _missed(list(loops), tolerance, obstacle or _obstacle(job)), loops[min(loops, key=_error)]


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


def _lack_of_memory() -> str:
    return f"a finer basis would not fit in memory, of which {available_bytes() / 1e9:.3g} GB is at hand"


def _obstacle(job: Job) -> str:
    keys = (
        "cutoff",
        "degree",
        "elements",
        "knots",
        "layers",
        "grading",
        "lmax",
        "condensation",
        "nuclear_layers",
        "precision",
        "fft_grid",
    )
    given = [f"basis.{key}" for key in keys if getattr(job.basis, key) is not None]
    given += [f"{table}.tolerance" for table in ("solver", "scf") if getattr(job, table).tolerance is not None]
    if given and job.basis.tolerance > 10 * finest_tolerance(job):
        return f"refining does not help with {', '.join(given)} as given"
    return "refining no longer helps, so it is out of reach"


def _refine(
    problem: Problem, last: Solution, aim: Aim, estimate: Estimate, parts: dict[tuple[str, float], float], rounds: int
) -> tuple[Recipe, Aim, str | None]:
    """Tighten the aim of whatever is above its share of the tolerance, until the basis changes."""
    job, old = problem.job, last.recipe
    tolerance = max(job.basis.tolerance, finest_tolerance(job))
    if estimate.total <= _BUDGET * tolerance:
        return old, aim, _obstacle(job)
    waves_given = job.basis.cutoff is not None
    if waves_given and estimate.plane_waves >= tolerance:
        return old, aim, f"the plane waves of basis.cutoff = {job.basis.cutoff:g} alone give {estimate.plane_waves:.1e}"
    for_waves = _BUDGET * max(tolerance / 2, tolerance - estimate.patches)
    for_patches = _BUDGET * (
        tolerance - (estimate.plane_waves if waves_given else min(estimate.plane_waves, for_waves))
    )
    # Each round that falls short shows that the error falls more slowly than its model.
    factor = partial(_factor, overshoot=_OVERSHOOT ** (2 * rounds - 1))
    waves, patches = factor(estimate.plane_waves, for_waves), factor(estimate.patches, for_patches)
    # The parts may cancel or add up, so each is held to an equal share, and those above it make up the whole.
    at_fault = {key: factor(error, for_patches / len(parts)) for key, error in parts.items() if patches < 1}
    if at_fault and min(at_fault.values()) < 1:
        patches = 1.0
    for _ in range(_MOST_HALVINGS):
        factors = {key: aim.factors.get(key, 1.0) * at_fault.get(key, 1.0) for key in {*aim.factors, *at_fault}}
        aim = replace(aim, waves=aim.waves * waves, patches=aim.patches * patches, factors=factors)
        recipe = choose_basis(job.model, job.basis, last.eigenvalues.shape[1], aim)
        if recipe != old:
            kpoints = math.ceil(len(problem.kpoints.weights) / problem.team.ranks.size)
            needed = needed_bytes(job, recipe, kpoints, problem.team.threads)
            return recipe, aim, None if fits(needed, problem.team.ranks.size) else _lack_of_memory()
        waves, patches = _halved(waves), _halved(patches)
        at_fault = {key: _halved(own) for key, own in at_fault.items()}
    return old, aim, _obstacle(job)


def _factor(error: float, share: float, overshoot: float) -> float:
    return max(overshoot * share / error, _LARGEST_STEP) if error > share else 1.0


def _halved(factor: float) -> float:
    return 0.5 if factor < 1 else 1.0
