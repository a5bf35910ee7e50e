"""The error of a solution, from how far it moves in richer spaces: more waves first, then richer patches too.

Each richer solve starts from the last and takes a step or two. If each enrichment removes at least half of its
part of the error, twice the movement covers that part. This is an estimate, not a proof.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.basis.enrichment import richer_patches, richer_waves
from fastigapw.scf.loop import solve, solve_at_fixed_density
from fastigapw.scf.solution import Problem, Solution
from fastigapw.settings import BasisSettings, ScfSettings, SolverSettings

_SAFETY = 2.0
_SLACK = 3.0  # the richer solves may leave this many times the precision, which is then counted
_ROUNDING = 2e-13  # relative to the largest number reported


@dataclass(frozen=True)
class Estimate:
    """`total` also holds what the solvers and rounding leave. `failure` says why it cannot be trusted, or is None."""

    total: float
    plane_waves: float
    patches: float
    failure: str | None = None


def _measured(solution: Solution, eigenvalues: Reals, energy: float) -> Reals:
    """The numbers whose error `basis.tolerance` bounds."""
    model = solution.basis.model
    return np.array([energy / len(model.charges)]) if model.kind == "kohn-sham" else np.append(eigenvalues, energy)


def _reported(solution: Solution) -> Reals:
    return _measured(solution, solution.eigenvalues, solution.energy or 0.0)


def _unsolved(solution: Solution) -> Reals:
    """What further eigensolver steps would take off, going by the preconditioned residuals."""
    return _measured(solution, solution.eigenvalue_errors, solution.band_error)


def estimate_error(problem: Problem, solution: Solution) -> Estimate:
    job, states = problem.job, solution.eigenvalues.shape[1]
    # The user's solver settings shape the answer, not the yardstick.
    problem = replace(problem, job=replace(job, solver=SolverSettings(states=states), scf=ScfSettings()))
    with_waves = _resolve(problem, solution, richer_waves(job.model, solution.basis.settings))
    richest = _resolve(problem, with_waves, richer_patches(with_waves.basis.settings))
    own, middle, best = (_reported(each) - _unsolved(each) for each in (solution, with_waves, richest))
    waves, patches = _SAFETY * np.abs(middle - own), _SAFETY * np.abs(best - middle)
    solvers = _SAFETY * _unsolved(solution) + _unsolved(richest) + richest.scf_error
    if job.model.kind == "kohn-sham":
        solvers += solution.scf_error
    failure = with_waves.failure or richest.failure
    estimate = Estimate(
        float((waves + patches + solvers).max()) + _ROUNDING * max(1.0, float(np.abs(own).max())),
        float(waves.max()),
        float(patches.max()),
        failure and f"the error could not be estimated: in a richer basis, {failure}",
    )
    return problem.team.agree(estimate)


def _resolve(problem: Problem, last: Solution, settings: BasisSettings) -> Solution:
    if settings == last.basis.settings:
        return last
    start = replace(last.as_start(), is_close=True)
    if problem.job.model.kind in ("linear", "kohn-sham"):
        # The energy is stationary in the density, so the old density serves.
        return solve_at_fixed_density(problem, settings, start, _SLACK)
    # A density residual moves Hartree levels far less than the bound that is counted for it.
    return solve(problem, settings, start, slack=_SLACK * (2.5 if problem.job.model.kind == "hartree" else 1))
