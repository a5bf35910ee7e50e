"""Solve, estimate, and refine from the last solution until the estimate meets the tolerance."""

import logging
import math
from dataclasses import dataclass, replace

from fastigapw.accuracy.choice import choose_basis, is_fixed
from fastigapw.accuracy.estimate import Estimate, estimate_error
from fastigapw.accuracy.planning import Plan, finest_tolerance, fits, needed_bytes
from fastigapw.bases.recipe import Aim, Recipe
from fastigapw.runtime.memory import available_bytes
from fastigapw.scf.loop import Observer, solve
from fastigapw.scf.solution import Problem, Solution, Start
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


def solve_to_tolerance(problem: Problem, plan: Plan, start: Start | None, observer: Observer | None) -> Outcome:
    job = problem.job
    fixed, tolerance = is_fixed(job.model, job.basis), job.basis.tolerance
    recipe, aim = plan.recipe, plan.aim
    if plan.is_cut:
        _log.info("The basis for this tolerance would not fit in memory, so a coarser one is used")
    outcomes: list[Outcome] = []
    history: list[dict[str, float]] = []
    steps = 0
    for _ in range(_MOST_ROUNDS):
        keys = {key: getattr(recipe.as_given(), key) for key in ("method", "patch", "cutoff", "degree", "lmax")}
        _log.info("Basis: %s", ", ".join(f"{key} {value}" for key, value in keys.items() if value is not None))
        solution = solve(problem, recipe, start, observer)
        history, steps = history + solution.history, max(steps, solution.eigensolver_steps)
        if solution.failure or (fixed and not job.basis.estimate):
            return Outcome(solution, None, history, steps, solution.failure)
        with problem.stopwatch.stage("estimate"):
            estimate = estimate_error(problem, solution)
        _log.info(
            "Error estimate %.1e: plane waves %.1e, patches %.1e",
            estimate.total,
            estimate.plane_waves,
            estimate.patches,
        )
        outcome = Outcome(solution, estimate, history, steps, estimate.failure)
        if fixed or estimate.failure or estimate.total <= tolerance:
            return outcome
        outcomes.append(outcome)
        earlier, latest = outcomes[:-2], outcomes[-2:]
        if earlier and min(map(_error, latest)) > _LEAST_GAIN * min(map(_error, earlier)):
            break
        if plan.is_cut:
            return _missed(outcomes, tolerance, _lack_of_memory())
        recipe, aim, obstacle = problem.team.agree(_refine(problem, solution, aim, estimate))
        if obstacle:
            return _missed(outcomes, tolerance, obstacle)
        solution.release()
        start = solution.as_start()
    return _missed(outcomes, tolerance, _obstacle(job))


def _error(outcome: Outcome) -> float:
    return outcome.estimate.total if outcome.estimate else math.inf


def _missed(outcomes: list[Outcome], tolerance: float, obstacle: str) -> Outcome:
    best = min(outcomes, key=_error)
    message = f"the error estimate {_error(best):.1e} misses basis.tolerance = {tolerance:g}: {obstacle}"
    return replace(best, failure=message)


def _lack_of_memory() -> str:
    return f"a finer basis would not fit in memory, of which {available_bytes() / 1e9:.3g} GB is at hand"


def _obstacle(job: Job) -> str:
    keys = ("cutoff", "degree", "elements", "knots", "layers", "grading", "lmax", "precision", "fft_grid")
    given = [f"basis.{key}" for key in keys if getattr(job.basis, key) is not None]
    given += [f"{table}.tolerance" for table in ("solver", "scf") if getattr(job, table).tolerance is not None]
    if given and job.basis.tolerance > 10 * finest_tolerance(job):
        return f"refining does not help with {', '.join(given)} as given"
    return "refining no longer helps, so it is out of reach"


def _refine(problem: Problem, last: Solution, aim: Aim, estimate: Estimate) -> tuple[Recipe, Aim, str | None]:
    """Tighten the aim of the larger part, and of the other if it is also above its share, until the basis changes."""
    job, old = problem.job, last.recipe
    tolerance = max(job.basis.tolerance, finest_tolerance(job))
    if estimate.total <= tolerance:
        return old, aim, _obstacle(job)
    waves_given = job.basis.cutoff is not None
    if waves_given and estimate.plane_waves >= tolerance:
        return old, aim, f"the plane waves of basis.cutoff = {job.basis.cutoff:g} alone give {estimate.plane_waves:.1e}"
    for_waves = _BUDGET * max(tolerance / 2, tolerance - estimate.patches)
    for_patches = _BUDGET * (
        tolerance - (estimate.plane_waves if waves_given else min(estimate.plane_waves, for_waves))
    )
    factors = [
        max(_OVERSHOOT * share / part, _LARGEST_STEP) if part > share else 1.0
        for part, share in ((estimate.plane_waves, for_waves), (estimate.patches, for_patches))
    ]
    kpoints, states = len(last.states), last.eigenvalues.shape[1]
    for _ in range(_MOST_HALVINGS):
        aim = replace(aim, waves=aim.waves * factors[0], patches=aim.patches * factors[1])
        recipe = choose_basis(job.model, job.basis, states, aim)
        if recipe != old:
            needed = needed_bytes(job, recipe, kpoints, problem.team.threads)
            return recipe, aim, None if fits(needed, problem.team.ranks.size) else _lack_of_memory()
        factors = [0.5 if factor < 1 else 1.0 for factor in factors]
    return old, aim, _obstacle(job)
