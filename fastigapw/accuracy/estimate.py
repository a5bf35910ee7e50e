"""The error of a solution, from how far it moves in richer spaces: more waves first, then richer patches too.

Each richer solve starts from the last and takes a step or two. If each enrichment removes at least half of its
part of the error, twice the movement covers that part. This is an estimate, not a proof.
"""

from dataclasses import dataclass, replace

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.bases.recipe import Recipe
from fastigapw.scf.equations import Equation
from fastigapw.scf.loop import solve, solve_at_fixed_density
from fastigapw.scf.solution import Problem, Solution
from fastigapw.settings import ScfSettings, SolverSettings

_SAFETY = 2.0
_ROUNDING = 2e-13  # relative to the largest number reported


@dataclass(frozen=True)
class Estimate:
    """`total` also holds what the solvers and rounding leave. `failure` says why it cannot be trusted, or is None."""

    total: float
    plane_waves: float
    patches: float
    failure: str | None = None


def _unsolved(equation: Equation, solution: Solution) -> Reals:
    """What further eigensolver steps would take off, going by the preconditioned residuals."""
    return equation.measured(solution.eigenvalue_errors, solution.band_error)


def estimate_error(problem: Problem, solution: Solution) -> Estimate:
    job, states = problem.job, solution.eigenvalues.shape[1]
    # The user's solver settings shape the answer, not the yardstick.
    problem = replace(problem, job=replace(job, solver=SolverSettings(states=states), scf=ScfSettings()))
    equation = problem.equation
    with_waves = _resolve(problem, solution, solution.recipe.richer_waves(job.model.cell))
    richest = _resolve(problem, with_waves, with_waves.recipe.richer_patches())
    own, middle, best = (
        equation.measured(each.eigenvalues, each.energy or 0.0) - _unsolved(equation, each)
        for each in (solution, with_waves, richest)
    )
    waves, patches = _SAFETY * np.abs(middle - own), _SAFETY * np.abs(best - middle)
    solvers = _SAFETY * _unsolved(equation, solution) + _unsolved(equation, richest) + richest.scf_error
    if equation.is_stationary:  # the richer solves kept its density, and so cannot show what that leaves
        solvers += solution.scf_error
    failure = with_waves.failure or richest.failure
    estimate = Estimate(
        float((waves + patches + solvers).max()) + _ROUNDING * max(1.0, float(np.abs(own).max())),
        float(waves.max()),
        float(patches.max()),
        failure and f"the error could not be estimated: in a richer basis, {failure}",
    )
    return problem.team.agree(estimate)


def _resolve(problem: Problem, last: Solution, recipe: Recipe) -> Solution:
    if recipe == last.recipe:
        return last
    solver = solve_at_fixed_density if problem.equation.is_stationary else solve
    return solver(problem, recipe, replace(last.as_start(), is_close=True), slack=problem.equation.estimate_slack)
