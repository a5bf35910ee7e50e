"""Solve, estimate, and refine from the last solution until the estimate meets the tolerance."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace

from fastigapw.analysis.estimate import Estimate, estimate_error
from fastigapw.basis.choice import Aim, choose_basis, is_fixed
from fastigapw.basis.enrichment import richer_patches, richer_waves
from fastigapw.errors import InputError
from fastigapw.memory import available_bytes, expected_bytes
from fastigapw.scf.loop import Observer, solve
from fastigapw.scf.solution import Problem, Solution, Start
from fastigapw.scf.spectrum import first_state_count
from fastigapw.settings import BasisSettings, Job

_log = logging.getLogger("fastigapw")
_MOST_ROUNDS = 8
_COARSEST = 0.1
_SURELY_FITS = 5e7  # bytes


@dataclass(frozen=True, eq=False)
class Outcome:
    """`history` and `eigensolver_steps` cover every basis that was tried. `failure` is None if all is converged."""

    solution: Solution
    estimate: Estimate | None
    history: list[dict[str, float]]
    eigensolver_steps: int
    failure: str | None


@dataclass(frozen=True, eq=False)
class Plan:
    """The first basis. `is_cut` says that memory made it coarser than the tolerance asks."""

    settings: BasisSettings
    aim: Aim
    expected_bytes: float
    is_cut: bool


def needed_bytes(job: Job, settings: BasisSettings, kpoints: int, threads: int) -> float:
    """The peak of a solve, and of the estimate if there is one, which holds the earlier solutions too."""
    bases = [settings]
    if job.basis.estimate or not is_fixed(job.model, job.basis):
        bases.append(richer_waves(job.model, settings))
        bases.append(richer_patches(bases[-1]))
    return sum(expected_bytes(job.model, basis, first_state_count(job), kpoints, threads) for basis in set(bases))


def _finest_tolerance(job: Job) -> float:
    """No basis is chosen for less, as rounding takes over."""
    return (5e-10 if job.model.cell.dimension == 2 else 1e-9) * max(
        1.0, float(job.model.charges.max(initial=0)) / 4
    ) ** 2


def plan_basis(job: Job, kpoints: int, threads: int) -> Plan:
    """For a process that has this many k-points. A job that cannot fit in memory is refused."""
    model = job.model
    tolerance = asked = min(max(job.basis.tolerance, _finest_tolerance(job)), _COARSEST)
    first = None
    while True:
        aim = Aim.at(tolerance, model.cell.dimension)
        settings = choose_basis(model, job.basis, first_state_count(job), aim)
        needed = needed_bytes(job, settings, kpoints, threads)
        first = first or needed
        if needed <= _SURELY_FITS or needed <= available_bytes():
            return Plan(settings, aim, needed, tolerance > asked)
        tolerance *= 2
        if is_fixed(model, job.basis) or tolerance > (1e-3 if job.basis.method == "iga-pw" else _COARSEST):
            lower = "basis.cutoff, basis.elements" if is_fixed(model, job.basis) else "the size of the cell"
            raise InputError(
                f"memory: this job needs about {first / 1e9:.3g} GB, and {available_bytes() / 1e9:.3g} GB is at hand; "
                f"lower {lower}, the number of k-points or solver.states"
            )


def solve_to_tolerance(problem: Problem, plan: Plan, start: Start | None, observer: Observer | None) -> Outcome:
    job = problem.job
    fixed, tolerance = is_fixed(job.model, job.basis), job.basis.tolerance
    settings, aim = plan.settings, plan.aim
    best: Outcome | None = None
    history: list[dict[str, float]] = []
    estimates: list[float] = []
    steps = 0
    for _ in range(_MOST_ROUNDS):
        solution = solve(problem, settings, start, observer)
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
        least = min(estimates, default=math.inf)
        estimates.append(estimate.total)
        best = outcome if best is None or estimate.total < least else best
        if len(estimates) > 2 and min(estimates[-2:]) > 0.6 * min(estimates[:-2]):
            break
        if plan.is_cut:
            return _missed(best, tolerance, "a finer basis would not fit in memory")
        settings, aim, obstacle = problem.team.agree(_refine(problem, solution, aim, estimate))
        if obstacle:
            return _missed(best, tolerance, obstacle)
        start = solution.as_start()
    assert best is not None
    return _missed(best, tolerance, _obstacle(job))


def _missed(best: Outcome, tolerance: float, obstacle: str) -> Outcome:
    assert best.estimate is not None
    message = f"the error estimate {best.estimate.total:.1e} misses basis.tolerance = {tolerance:g}: {obstacle}"
    return replace(best, failure=message)


def _obstacle(job: Job) -> str:
    keys = ("cutoff", "degree", "elements", "knots", "layers", "grading", "lmax", "precision", "fft_grid")
    given = [f"basis.{key}" for key in keys if getattr(job.basis, key) is not None]
    given += [f"{table}.tolerance" for table in ("solver", "scf") if getattr(job, table).tolerance is not None]
    if given and job.basis.tolerance > 10 * _finest_tolerance(job):
        return f"refining does not help with {', '.join(given)} as given"
    return "refining no longer helps, so it is out of reach"


def _refine(problem: Problem, last: Solution, aim: Aim, estimate: Estimate) -> tuple[BasisSettings, Aim, str | None]:
    """Tighten the aim of the larger part, and of the other if it is also above its share, until the basis changes."""
    job, old = problem.job, last.basis.settings
    tolerance = max(job.basis.tolerance, _finest_tolerance(job))
    if estimate.total <= tolerance:
        return old, aim, _obstacle(job)
    waves_given = job.basis.cutoff is not None and job.basis.method != "iga"
    if waves_given and estimate.plane_waves >= tolerance:
        return old, aim, f"the plane waves of basis.cutoff = {job.basis.cutoff:g} alone give {estimate.plane_waves:.1e}"
    for_waves = max(0.45 * tolerance, 0.9 * (tolerance - estimate.patches))
    for_patches = 0.9 * (tolerance - (estimate.plane_waves if waves_given else min(estimate.plane_waves, for_waves)))
    factors = [
        max(0.6 * share / part, 1e-4) if part > share else 1.0
        for part, share in ((estimate.plane_waves, for_waves), (estimate.patches, for_patches))
    ]
    kpoints, states = len(last.states), last.eigenvalues.shape[1]
    for _ in range(12):
        aim = replace(aim, waves=aim.waves * factors[0], patches=aim.patches * factors[1])
        settings = choose_basis(job.model, job.basis, states, aim)
        if settings != old:
            fits = needed_bytes(job, settings, kpoints, problem.team.threads) <= available_bytes()
            return settings, aim, None if fits else "a finer basis would not fit in memory"
        factors = [0.5 if factor < 1 else 1.0 for factor in factors]
    return old, aim, _obstacle(job)
