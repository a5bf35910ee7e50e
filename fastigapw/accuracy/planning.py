"""Plan a run before any work is done: choose its first basis, and check that it fits in memory."""

import math
import os
from dataclasses import dataclass, replace

from fastigapw.accuracy.choice import choose_basis, is_fixed
from fastigapw.accuracy.estimate import MOST_SAMPLED_KPOINTS
from fastigapw.accuracy.footprint import footprint
from fastigapw.bases.kind import kind_of
from fastigapw.bases.recipe import ErrorBudget, Recipe
from fastigapw.errors import InputError
from fastigapw.runtime.memory import available_bytes
from fastigapw.runtime.parallel import limit_blas
from fastigapw.scf.equations import equation_of
from fastigapw.scf.spectrum import first_state_count
from fastigapw.scf.workload import Workload
from fastigapw.settings import BasisSettings, Job

_COARSEST = 0.1  # hartree: the loosest tolerance for which a basis is chosen
# The usual estimated errors of a force (in bohr⁻¹) and of the stress times an atom's volume, over that of the energy.
_FORCE_PER_ENERGY, _VIRIAL_PER_ENERGY = 1.5, 7.0
_LEAST_BYTES = 3e4  # the least memory that the eigensolver takes for each state and atom
_SURELY_FITS = 6e7  # bytes: a job this small is not checked against the free memory
_MOST_ROTATIONS = 48  # the order of the largest point group
_FINEST = {2: 5e-10, 3: 1e-9}  # hartree: the least tolerance, by dimension
# Beyond these nuclear charges Z the least tolerance grows as Z², as the eigenvalues do. The first holds if the
# tolerance bounds each eigenvalue, and the second if it bounds only the energy.
_LIGHT_FOR_EIGENVALUES, _LIGHT_FOR_ENERGY = 4.0, 10.0


@dataclass(frozen=True, eq=False)
class Plan:
    """A basis, with its error budget and peak memory. `is_cut` says that memory made it coarser than was asked."""

    recipe: Recipe
    budget: ErrorBudget
    expected_bytes: float
    is_cut: bool = False


def needed_bytes(job: Job, recipe: Recipe, workload: Workload) -> float:
    """Return the peak memory of a solve, and of the richer solves of its error estimate if it has one."""
    model, equation, states = job.model, equation_of(job.model), first_state_count(job)
    solve = footprint(model, recipe, workload, states, equation.is_self_consistent)
    if not job.basis.estimate and is_fixed(model, job.basis):
        return solve.held + solve.working
    if not equation.needs_all_kpoints(recipe):
        workload = replace(workload, kspins=min(workload.kspins, model.spins * MOST_SAMPLED_KPOINTS))
    richer_recipe = recipe.richer_waves(model.cell)
    patches_recipe = (richer_recipe if equation.measures_eigenvalues else recipe).richer_patches()
    has_mixer = not equation.keeps_density(recipe)
    with_waves = footprint(model, richer_recipe, workload, states, has_mixer)
    with_patches = sum(footprint(model, patches_recipe, workload, states, has_mixer))
    # For eigenvalues, the solution with more waves is held while the patches are enriched.
    held_meanwhile = with_waves.held if equation.measures_eigenvalues else 0.0
    return solve.held + max(solve.working, sum(with_waves), held_meanwhile + with_patches)


def first_tolerance(job: Job) -> float:
    """Return the energy tolerance for a first basis that should also meet those on the forces and the stress."""
    wanted, model = job.properties, job.model
    virial = (wanted.stress_tolerance or math.inf) * model.cell.volume / max(len(model.charges), 1)
    force = wanted.force_tolerance or math.inf
    return min(job.basis.tolerance, force / _FORCE_PER_ENERGY, virial / _VIRIAL_PER_ENERGY)


def finest_tolerance(job: Job) -> float:
    """Return the least tolerance for which a basis is chosen. Below it, rounding errors take over."""
    light = _LIGHT_FOR_EIGENVALUES if equation_of(job.model).measures_eigenvalues else _LIGHT_FOR_ENERGY
    heaviness = max(1.0, float(job.model.charges.max(initial=0)) / light)
    return _FINEST[job.model.cell.dimension] * heaviness**2


def fits(needed: float, ranks: int) -> bool:
    """Return whether each rank can have `needed` bytes."""
    return needed <= _SURELY_FITS or needed <= _bytes_per_rank(ranks)


def _bytes_per_rank(ranks: int) -> float:
    """Return a rank's share of the free memory, assuming that this machine has up to one rank per CPU core."""
    return available_bytes() / min(ranks, os.cpu_count() or 1)


def refuse_if_hopeless(job: Job, threads: int, ranks: int) -> None:
    """Refuse a job that would not fit in memory even with the highest symmetry.

    This comes first because finding the symmetry of a huge job is slow.
    """
    if job.model.has_electrons or job.kpoints.grid:
        kspins = math.ceil(math.prod(job.kpoints.grid or ()) / (_MOST_ROTATIONS * ranks))
        plan_basis(job, Workload(kspins, threads, ranks))


def plan_for(job: Job, budget: ErrorBudget, states: int, workload: Workload) -> Plan:
    """Choose the basis for an error budget, and work out the memory that it needs."""
    with limit_blas(1):  # the free atoms' matrices are small, and ranks that all took every core would stall
        recipe = choose_basis(job.model, job.basis, states, budget)
        return Plan(recipe, budget, needed_bytes(job, recipe, workload))


def plan_basis(job: Job, workload: Workload) -> Plan:
    """Plan the first basis. If it does not fit in memory, loosen a tight tolerance, or else refuse the job."""
    model, states, ranks = job.model, first_state_count(job), workload.ranks
    # Laying out the patches of very many atoms takes seconds, and their states alone may settle the matter.
    if not fits(least := _LEAST_BYTES * states * len(model.charges), ranks):
        raise _too_large(job, f"over {least / 1e9:.3g}", ranks)
    tolerance = asked = min(max(first_tolerance(job), finest_tolerance(job)), _COARSEST)
    # Only a basis that converges slowly, as the baselines do, may be loosened beyond the default tolerance.
    loosest = BasisSettings.tolerance if kind_of(model, job.basis).is_exponential else _COARSEST
    while True:
        plan = plan_for(job, ErrorBudget.at(tolerance, model.cell.dimension), states, workload)
        if fits(plan.expected_bytes, ranks):
            return replace(plan, is_cut=tolerance > asked)
        if is_fixed(model, job.basis) or tolerance >= loosest:
            raise _too_large(job, f"about {plan.expected_bytes / 1e9:.3g}", ranks)
        tolerance = min(2 * tolerance, loosest)


def _too_large(job: Job, gigabytes: str, ranks: int) -> InputError:
    given = [f"basis.{key}" for key in ("cutoff", "degree", "elements", "lmax") if getattr(job.basis, key) is not None]
    per_rank, at_hand = " for each rank" if ranks > 1 else "", _bytes_per_rank(ranks) / 1e9
    return InputError(
        f"memory: this job needs {gigabytes} GB{per_rank}, and {at_hand:.3g} GB is at hand{per_rank}; "
        f"lower {', '.join(given) or 'the size of the cell'}, the number of k-points or solver.states"
    )
