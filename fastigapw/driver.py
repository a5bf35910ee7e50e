"""From an input to a result."""

from __future__ import annotations

from collections.abc import Iterable

from fastigapw.basis.choice import patch_shape
from fastigapw.errors import ConvergenceError, InputError
from fastigapw.io.input import Source, load_job
from fastigapw.memory import available_bytes
from fastigapw.model.kpoints import KPoints, choose_kpoints
from fastigapw.model.model import SmoothPotential
from fastigapw.model.symmetry import find_symmetry
from fastigapw.operators.discretisation import Discretiser
from fastigapw.operators.periodic_splines import space_at
from fastigapw.operators.space import Matrices
from fastigapw.parallel import default_threads, working_team
from fastigapw.refinement import plan_basis, solve_to_tolerance
from fastigapw.result import Result
from fastigapw.scf.loop import Observer
from fastigapw.scf.solution import Problem, Start
from fastigapw.settings import Job
from fastigapw.solvers.primme_solver import import_primme
from fastigapw.timing import Stopwatch

_LARGE_BYTES = 1e8  # below this, BLAS threads cost more than they gain


def run(source: Source, *, overrides: Iterable[str] = (), potential: SmoothPotential | None = None) -> Result:
    """Solve an input, given as the path of a TOML file or as a mapping with the same keys.

    `overrides` are strings like "basis.cutoff=30". `potential` is a smooth periodic function to add to V: it takes
    Cartesian points of shape (n, d) and returns n values in hartree.

    Raises InputError for bad input, and ConvergenceError, which carries the last result, if a tolerance is missed.
    """
    return run_job(load_job(source, overrides, potential))


def run_job(
    job: Job, start: Start | None = None, observer: Observer | None = None, threads: int | None = None
) -> Result:
    stopwatch = Stopwatch()
    if job.solver.name == "primme":
        import_primme()
    with stopwatch.stage("setup"):
        kpoints = kpoints_of(job)
        plan = plan_basis(job, len(kpoints.weights), threads or default_threads())
    with working_team(threads, len(kpoints.weights), plan.expected_bytes > _LARGE_BYTES) as team:
        outcome = solve_to_tolerance(
            Problem(job, kpoints, Discretiser(job.model), team, stopwatch), plan, start, observer
        )
    outcome.solution.release()
    result = Result(job, outcome, stopwatch.report())
    if outcome.failure:
        raise ConvergenceError(outcome.failure, result)
    return result


def kpoints_of(job: Job) -> KPoints:
    """The crystal's rotations are used only where the whole discretisation has them: equal spheres on equal atoms."""
    model, basis = job.model, job.basis
    is_symmetric = (
        job.kpoints.symmetry
        and job.kpoints.points is None
        and model.has_electrons
        and model.truncation is None
        and (basis.method == "pw" or (basis.method == "iga-pw" and patch_shape(model, basis) == "sphere"))
        and all(
            len(set(zip(model.charges, sizes, strict=True))) == len(set(model.charges))
            for sizes in (basis.half_width, basis.layers)
            if sizes is not None
        )
    )
    return choose_kpoints(model.cell, job.kpoints, find_symmetry(model) if is_symmetric else None)


def matrices(
    source: Source, *, overrides: Iterable[str] = (), potential: SmoothPotential | None = None, kpoint: int = 0
) -> Matrices:
    """The blocks of H = -½Δ + V and of M at one of the input's k-points, with no self-consistent terms.

    The basis is the one that a run would start with. Where the problem is real, the waves are cos + sin.
    """
    job = load_job(source, overrides, potential)
    kpoints = kpoints_of(job)
    if not 0 <= kpoint < len(kpoints.weights):
        raise InputError(f"kpoint: must be from 0 to {len(kpoints.weights) - 1}, not {kpoint}")
    form = Discretiser(job.model)(plan_basis(job, 1, 1).settings)
    space = space_at(form, kpoints.cartesian[kpoint])
    needed = space.dtype.itemsize * space.wave_count * (2 * space.wave_count + 4 * space.size)
    if needed > available_bytes():
        raise InputError(f"memory: the dense blocks need about {needed / 1e9:.3g} GB; lower basis.cutoff")
    return space.hamiltonian(form.potential(form.external_load)).matrices()
