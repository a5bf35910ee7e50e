"""Estimate the error of a solution from how far it moves in two richer bases: with more waves, and richer patches.

    error = 2 |change with more waves| + 2 |change with richer patches| + solvers + relativistic tail + rounding

The changes are those of the *measured* numbers, which `basis.tolerance` bounds: the energy per atom for Kohn-Sham, and
otherwise each eigenvalue and the energy. If each enrichment removes at least half of the error that it aims at, twice
the change covers that error. "Solvers" is what the eigensolver and the SCF loop leave. The relativistic energy beyond
the patches is taken from free atoms, so a share of this tail counts as error.

The solve with more waves starts from the original solution. The solve with richer patches does so too for Kohn-Sham,
and otherwise builds on the solve with more waves. Each takes a step or two. This is an estimate, not a proof.
`make studies ONLY=forces` checks the estimates of forces and stress against tighter runs.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.bases.recipe import Recipe
from fastigapw.model.cell import Cell
from fastigapw.model.derivatives import Derivatives
from fastigapw.model.kpoints import KPoints
from fastigapw.model.model import Model
from fastigapw.model.spin import SpinLayout
from fastigapw.runtime.parallel import Team
from fastigapw.scf.equations import Equation
from fastigapw.scf.loop import Loop, solve, solve_at_fixed_density
from fastigapw.scf.solution import Problem, Solution
from fastigapw.settings import PropertySettings, ScfSettings, SolverSettings

_SAFETY = 2.0  # the estimated error over the change in a richer basis
_FORCE_SAFETY = 3.0  # that ratio for forces and stress; it also covers the density's response and omitted k-points
_STRAIN_LEVER = 3.0  # bohr: the error that an SCF residual leaves in dE/d(strain), over the one it leaves in a force
MOST_SAMPLED_KPOINTS = 3  # the richer solves need no more, as the energy's basis error hardly depends on k
# One k-point is enough if it has this many plane waves, in this many stars of k+G under the rotations that keep k.
# On copper's 2×2×2 grid, with 19 stars, the error at L was a thirty-fifth of that at X.
_ENOUGH_WAVES, _ENOUGH_STARS = 200, 100
# The share of the relativistic tail that counts as error. The tail is taken from free atoms, and a crystal's kinetic
# energy just outside a small sphere may differ from its atoms' by this fraction.
_TAIL_SHARE = 0.2
_ROUNDING = 2e-13  # the rounding error, relative to the largest number reported


@dataclass(frozen=True)
class Estimate:
    """The estimated error of a solution's measured numbers, in hartree, and for Kohn-Sham in hartree per atom.

    `total` has the errors `plane_waves` and `patches`, and those from the solvers, the relativistic tail and rounding.
    `failure` says why the estimate cannot be trusted, or is None. `by_species` splits the patches' error by element and
    by `Recipe.parts`, such as "radial" and "angular". `gain` is the signed amount by which the richer bases lower the
    energy, in the same unit. `forces`, in hartree/bohr, and `stress`, in hartree/bohr³, are the errors of the worst
    components, if those were computed. Checkpoints store these attributes by name.
    """

    total: float
    plane_waves: float
    patches: float
    failure: str | None = None
    by_species: dict[str, dict[str, float]] | None = None
    gain: float = 0.0
    forces: float | None = None
    stress: float | None = None


def _eigensolver_error(equation: Equation, solution: Solution) -> Reals:
    """Return how far more eigensolver steps would lower the measured numbers, going by the preconditioned residuals."""
    return equation.measured(solution.eigenvalue_errors, solution.band_error)


class Sample(NamedTuple):
    """The `problem` and the `solution` that the richer solves repeat.

    The `dealer` gives whole solves to its ranks. It has the run's ranks if those outnumber the sample's k-spins, and
    the problem's team is then one rank alone. Otherwise it is the other way round.
    """

    problem: Problem
    solution: Solution
    dealer: Team


def on_few_kpoints(problem: Problem, solution: Solution, loop: Loop | None, grid: KPoints) -> Sample:
    """Return the sample for the richer solves.

    They keep all k-points if the equation needs them, and otherwise take a few of the most general points of `grid`. At
    a point of high symmetry the waves come in large stars, so its error jumps with the cutoff and stands for no other.
    `loop` is the SCF loop that found the solution, or None for the linear equation.
    """
    # The user's solver settings apply to the solution, but must not loosen its estimate.
    job = replace(problem.job, solver=SolverSettings(states=solution.eigenvalues.shape[1]), scf=ScfSettings())
    job = replace(job, is_for_energy=not problem.equation.measures_eigenvalues, largest_residual=None)
    # A star has at most as many waves as there are rotations that leave the k-point in place.
    is_one_enough = solution.unknowns[0] >= max(_ENOUGH_WAVES, _ENOUGH_STARS * grid.least_stabiliser)
    count = min(1 if is_one_enough else MOST_SAMPLED_KPOINTS, len(grid.weights))
    takes_all = count == len(grid.weights)
    needs_all = problem.equation.needs_all_kpoints(solution.recipe)
    # For forces even a sample of all points is solved again: at fixed density, to compare with the richer solves.
    if loop is None or needs_all or (takes_all and not job.properties.are_wanted):
        return Sample(replace(problem, job=job), solution, problem.team.alone)
    # The points of largest weight are the most general. Spread the sample from the inside of the zone to its edge.
    heaviest = np.flatnonzero(grid.weights >= np.sort(grid.weights)[-count] * (1 - 1e-9))
    # The distances are rounded so that noise does not reorder equal ones.
    distances = np.round(_distances_from_gamma(job.model.cell, grid.cartesian[heaviest]) * job.model.cell.length, 3)
    heaviest = heaviest[np.argsort(distances, kind="stable")]
    evenly_spaced = ((np.arange(count) + 0.5) * len(heaviest) / count).astype(int)
    kpoints, team, dealer = grid.sample(heaviest[evenly_spaced]), problem.team, problem.team.alone
    if len(SpinLayout(job.model.spins, kpoints).weights) < team.ranks.size:
        team, dealer = dealer, team
    sample = loop.on_sample(kpoints, team)
    job = replace(job, solver=SolverSettings(states=sample.eigenvalues.shape[1]))
    return Sample(replace(problem, job=job, kpoints=sample.kpoints, team=team), sample, dealer)


def _distances_from_gamma(cell: Cell, kpoints: Reals) -> Reals:
    return np.asarray(np.linalg.norm(Cell(cell.reciprocal).nearest_image(kpoints), axis=1), float)


def _converged_values(equation: Equation, solution: Solution) -> Reals:
    """Return the measured numbers that a fully converged eigensolver would give in this basis."""
    return equation.measured(solution.eigenvalues, solution.energy or 0.0) - _eigensolver_error(equation, solution)


class _Measurement(NamedTuple):
    """The few numbers that the estimate needs from a solve, so that the solution's memory can be freed."""

    values: Reals
    eigensolver_error: Reals
    scf_error: float
    failure: str | None
    derivatives: Derivatives | None

    @classmethod
    def of(cls, equation: Equation, solution: Solution) -> Self:
        values, error = _converged_values(equation, solution), _eigensolver_error(equation, solution)
        return cls(values, error, solution.scf_error, solution.failure, solution.derivatives)


def errors_by_species(sample: Sample) -> dict[tuple[str, float], float]:
    """Return the patches' error by (one of `Recipe.parts`, nuclear charge), each from a solve that enriches just it."""
    problem, solution, dealer = sample
    problem = replace(problem, job=replace(problem.job, properties=PropertySettings()))
    charges, original = problem.job.model.charges, _converged_values(problem.equation, solution)

    def error_of(key: tuple[str, float]) -> float:
        recipe = solution.recipe.richer_part(key[0], np.flatnonzero(charges == key[1]).tolist())
        richer = _converged_values(problem.equation, _solve_richer(problem, solution, recipe))
        return _SAFETY * float(np.abs(richer - original).max())

    keys = list(itertools.product(solution.recipe.parts, dict.fromkeys(charges.tolist())))
    return problem.team.agree(dict(zip(keys, dealer.deal(error_of, keys), strict=True)))


def _in_richer_bases(sample: Sample) -> list[_Measurement]:
    """Return the measurements with more waves, and with richer patches."""
    problem, solution, dealer = sample
    equation, with_waves = problem.equation, solution.recipe.richer_waves(problem.job.model.cell)
    if equation.measures_eigenvalues:
        # The enrichments follow each other, so the two changes sum to the distance from the richest basis.
        first = _solve_richer(problem, solution, with_waves)
        return [
            _Measurement.of(equation, each)
            for each in (first, _solve_richer(problem, first, with_waves.richer_patches()))
        ]
    # For Kohn-Sham's energy the errors are taken to add, and the patches are enriched at the cheaper, original cutoff.
    recipes = with_waves, solution.recipe.richer_patches()
    return dealer.deal(lambda recipe: _Measurement.of(equation, _solve_richer(problem, solution, recipe)), recipes)


def estimate_error(sample: Sample) -> Estimate:
    """Solve in the two richer bases, and return the estimate.

    If the measured numbers are stationary in the density, this omits the SCF error, which `with_loop_errors` adds.
    """
    problem, solution, dealer = sample
    job, equation = problem.job, problem.equation
    original, (more_waves, finer_patches) = _Measurement.of(equation, solution), _in_richer_bases(sample)
    before_patches = more_waves if equation.measures_eigenvalues else original
    gains = original.values - more_waves.values, before_patches.values - finer_patches.values
    waves, patches = _SAFETY * np.abs(gains)
    # The original's eigensolver error is part of the result, and gets the same safety factor as the basis's errors.
    # `values` are already corrected for that error, so one richer solve's is enough to stand for what remains of it.
    solvers = _SAFETY * original.eigensolver_error + finer_patches.eigensolver_error + finer_patches.scf_error
    tail = equation.measured(0 * solution.eigenvalues, _TAIL_SHARE * abs(solution.discretisation.relativistic_tail))
    rounding = _ROUNDING * max(1.0, float(np.abs(original.values).max()))
    total = float((waves + patches + solvers + tail).max()) + rounding
    cause = original.failure or more_waves.failure or finer_patches.failure
    failure = f"the error could not be estimated: in one of the estimate's solves, {cause}" if cause else None
    gain = float(gains[0][-1] + gains[1][-1])  # the energy is the last of the measured numbers
    estimate = Estimate(total, float(waves.max()), float(patches.max()), failure, gain=gain)
    if original.derivatives and more_waves.derivatives and finer_patches.derivatives:
        changes = [more_waves.derivatives - original.derivatives, finer_patches.derivatives - original.derivatives]
        forces, stress = _derivative_errors(job.model, changes)
        estimate = replace(estimate, forces=forces, stress=stress)
    return dealer.agree(problem.team.agree(estimate))


def _derivative_errors(model: Model, changes: list[Derivatives]) -> tuple[float, float]:
    """Return the errors of the worst force and stress components: `_FORCE_SAFETY` × Σ |change in a richer basis|."""
    forces = np.sum([np.abs(change.positions) for change in changes], axis=0)
    strain = np.sum([np.abs(change.strain) for change in changes], axis=0)
    return _FORCE_SAFETY * float(forces.max()), _FORCE_SAFETY * float(strain.max()) / model.cell.volume


def with_loop_errors(estimate: Estimate, solution: Solution) -> Estimate:
    """Add the errors that the SCF loop left, for an equation whose measured numbers are stationary in the density.

    Richer solves at a fixed density cannot show these errors. They are also added with `Recipe.has_slow_waves`, where
    the richer solves go on to self-consistency (see `Equation.keeps_density`).
    """
    estimate = replace(estimate, total=estimate.total + solution.scf_error)
    if estimate.forces is None or estimate.stress is None:
        return estimate
    stress = _STRAIN_LEVER * solution.force_noise / solution.basis.model.cell.volume
    # The loop's errors have either sign and are independent of the basis's, so they add in quadrature.
    forces = math.hypot(estimate.forces, solution.force_noise)
    return replace(estimate, forces=forces, stress=math.hypot(estimate.stress, stress))


def force_excess(estimate: Estimate, properties: PropertySettings) -> float:
    """Return the larger of the errors of the forces and the stress, each over its tolerance; or 0 without them."""
    pairs = (estimate.forces, properties.force_tolerance), (estimate.stress, properties.stress_tolerance)
    return max((error / allowed for error, allowed in pairs if error and allowed), default=0.0)


def _solve_richer(problem: Problem, last: Solution, recipe: Recipe) -> Solution:
    """Solve in the basis of `recipe`, from `last`: at its density if that is enough, or self-consistently."""
    if recipe == last.recipe:
        return last
    solver = solve_at_fixed_density if problem.equation.keeps_density(recipe) else solve
    return solver(problem, recipe, replace(last.as_start(), is_close=True), slack=problem.equation.estimate_slack)
