"""Run a calculation: read the input, plan the basis, solve to the tolerance, and save and return the result."""

import contextlib
import logging
import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeGuard

from fastigapw.accuracy.planning import Plan, plan_basis, refuse_if_hopeless
from fastigapw.accuracy.refinement import Outcome, solve_to_tolerance
from fastigapw.accuracy.sampling import kpoints_of
from fastigapw.bases.discretisation import Discretiser
from fastigapw.errors import ConvergenceError, InputError, OutputError
from fastigapw.hamiltonian.hamiltonian import Matrices
from fastigapw.io.checkpoint import state_arrays, write_checkpoint
from fastigapw.io.files import PathLike, check_writable
from fastigapw.io.input import Source
from fastigapw.io.moments import collapses
from fastigapw.io.open_shells import shared_shells
from fastigapw.io.problems import refusal, shown, warn
from fastigapw.io.reading import read_job
from fastigapw.io.restore import SIGNATURE, read_checkpoint, read_start
from fastigapw.io.values import file_name
from fastigapw.kernels.compiler import announcing_compilation
from fastigapw.model.kpoints import KPoints
from fastigapw.model.model import SmoothPotential
from fastigapw.result import Result, kpoint_number, run_of
from fastigapw.runtime.cores import thread_count
from fastigapw.runtime.memory import available_bytes
from fastigapw.runtime.mpi import Ranks
from fastigapw.runtime.parallel import working_team
from fastigapw.runtime.timing import Stopwatch
from fastigapw.scf.magnetism import has_collapsed
from fastigapw.scf.solution import Problem, Solution
from fastigapw.scf.workload import Workload
from fastigapw.settings import Job
from fastigapw.solvers.primme_solver import import_primme

Callback = Callable[[dict[str, float]], object]

_log = logging.getLogger("fastigapw")
# If the highest band holds less than this, each band above it changes the energy by under 1e-4 times the smearing.
_EMPTY = 1e-4  # electrons


def run(
    source: Source,
    *,
    overrides: Iterable[str] = (),
    potential: SmoothPotential | None = None,
    output: PathLike | None = None,
    restart: PathLike | None = None,
    callback: Callback | None = None,
    threads: int | None = None,
    comm: Any = None,
) -> Result:
    """Solve an input, given as the path of a TOML or structure file, or as a mapping with the same keys.

    overrides: strings like "basis.cutoff=30".
    potential: a smooth periodic function to add to V, from Cartesian points of shape (n, d) to n values in hartree.
    output: a checkpoint to write after each SCF step and at the end.
    restart: a checkpoint of the same crystal to start from.
    callback: called after each SCF step, and its checkpoint, with {"step", "energy", "residual"}.
    threads: the most threads to use; by default OMP_NUM_THREADS and the like, or else every core.
    comm: an mpi4py communicator whose ranks all make this call and share the k-points.

    Raises InputError for bad input, and ConvergenceError, which carries the last result, if a tolerance is missed.
    """
    ranks = Ranks(comm)
    with ranks.failing_together():
        if callback is not None and not callable(callback):
            raise refusal("callback", f"must be a function of one argument, not {shown(callback)}")
        job = read_job(source, overrides, potential)
        earlier = check_files(job, output if ranks.rank == 0 else None, restart)
        recorder = Recorder(job, output, callback, ranks, restart=None if restart is None else os.path.abspath(restart))
        result = solve_job(job, earlier, threads, recorder)
    return with_warnings(checked(result, recorder.error))


def check_files(job: Job, output: PathLike | None, restart: PathLike | None) -> Solution | None:
    """Check that `output` can be written, and return the solution saved in `restart`, if that is given.

    The two may be the same file, which is how a run is continued in place.
    """
    if output is not None:
        check_writable(output, "output", job.files)
    return None if restart is None else read_start(file_name(restart, "restart"), job.model)


def is_checkpoint(source: object) -> TypeGuard[PathLike]:
    """Tell a checkpoint by its name or its first bytes. A pipe is left unread, since it can be read only once."""
    if not isinstance(source, (str, os.PathLike)):
        return False
    if os.fsdecode(source).lower().endswith((".h5", ".hdf5")):
        return True
    with contextlib.suppress(OSError, ValueError):
        if os.path.isfile(source):
            with open(source, "rb") as file:
                return file.read(len(SIGNATURE)) == SIGNATURE
    return False


def load(path: PathLike) -> Result:
    """Return the result in a checkpoint, without solving again. `converged` is false if the run had not finished."""
    path = file_name(path, "checkpoint")
    result = Result(*read_checkpoint(path, "checkpoint"), os.path.abspath(path))
    _warn_of_too_few_states(result)
    return result


def with_warnings(result: Result) -> Result:
    """Warn of what only the solution shows: collapsed moments, a shell shared by symmetry, and too few states."""
    run, moments = run_of(result), result.magnetic_moments
    if moments is None and run.solution.density is not None and has_collapsed(run.solution.basis, run.solution.density):
        moments = 0 * run.model.charges  # the basis has no patches to tell the atoms apart
    for key, cause in (*collapses(run.job, moments), *shared_shells(run.solution)):
        warn(key, cause)
    _warn_of_too_few_states(result)
    return result


def _warn_of_too_few_states(result: Result) -> None:
    """Warn if the user fixed the number of states and the highest is occupied. Otherwise the run adds states itself."""
    states = run_of(result).job.solver.states
    if states is None or result.occupations is None or (held := result.occupations[..., -1].max()) <= _EMPTY:
        return
    cause = f"the highest of the {states} states holds up to {held:.2g} electrons, so states above it may be missing"
    fix = "raise solver.states, or leave it out"
    warn("solver.states", f"{cause} from the density, and no error estimate covers that; {fix}")


def checked(result: Result, output_error: str | None = None) -> Result:
    """Return the result, or raise an error that carries it if it could not be saved or has not converged."""
    if output_error:
        raise OutputError(output_error, result)
    if failure := run_of(result).outcome.failure:
        raise ConvergenceError(failure, result)
    return result


@dataclass
class Recorder:
    """The writer of a run's checkpoints, which also calls the user's callback.

    A failed write does not stop the run. `error` says why the latest write failed, or is None.
    """

    job: Job
    output: PathLike | None = None
    callback: Callback | None = None
    ranks: Ranks = field(default_factory=Ranks)
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    error: str | None = None
    steps: int = 0
    restart: str | None = None  # the checkpoint that the run started from

    def step(self, solution: Solution) -> None:
        """Save the unfinished run after an SCF step, and call the callback."""
        if self.output is not None:
            failure = solution.failure or "the run had not finished when it was saved"
            outcome = Outcome(solution, None, solution.history, solution.eigensolver_steps, failure)
            had_failed = self.error is not None
            self.save(Result(self.job, outcome, self.stopwatch.report()))
            if self.error and not had_failed:
                warnings.warn(f"{self.error}; the run goes on", RuntimeWarning, stacklevel=2)
        if self.callback is not None and solution.history:
            self.steps += 1
            self.callback({"step": self.steps, **solution.history[-1]})

    def save(self, result: Result) -> None:
        """Gather the states of all ranks, write the checkpoint on rank 0, and tell every rank whether that failed."""
        if self.output is None:
            return
        with self.stopwatch.stage("output"):
            states = self.ranks.collect(state_arrays(run_of(result).solution))
            error = None
            if self.ranks.rank == 0:
                try:
                    write_checkpoint(self.output, self.job, run_of(result).outcome, result.to_dict(), states)
                    _log.debug("Saved a checkpoint", extra={"checkpoint": self.output})
                except InputError as refusal:
                    error = str(refusal)
            self.error = self.ranks.exchange(error)[0]


def prepare(job: Job, threads: int, ranks: int) -> tuple[KPoints, Plan]:
    """Return the job's k-points and the plan of its first basis, or refuse a job that cannot run."""
    if job.solver.name == "primme":
        import_primme()
    refuse_if_hopeless(job, threads, ranks)
    kpoints = kpoints_of(job)
    return kpoints, plan_basis(job, Workload.of(job, kpoints, threads, ranks))


def solve_job(
    job: Job, earlier: Solution | None = None, threads: int | None = None, recorder: Recorder | None = None
) -> Result:
    """Solve a job and return its result, converged or not.

    `earlier` is a solution of the same atoms, perhaps a little moved, to start from.
    """
    recorder = recorder or Recorder(job)
    ranks, stopwatch, threads = recorder.ranks, recorder.stopwatch, thread_count(threads, recorder.ranks)
    with announcing_compilation():
        with stopwatch.stage("setup"):
            kpoints, plan = ranks.exchange(prepare(job, threads, ranks.size))[0]
        # A grid that is still to be chosen will have k-spins for every thread.
        kspins = threads if job.kpoints.tolerance else Workload.of(job, kpoints, threads, ranks.size).kspins
        can_spread = plan.recipe.sizes(job.model).is_condensed
        with working_team(threads, kspins, plan.expected_bytes, ranks, can_spread) as team:
            discretiser = earlier.discretisation.discretiser.moved_to(job.model) if earlier else Discretiser(job.model)
            problem = Problem(job, kpoints, discretiser, team, stopwatch)
            outcome = solve_to_tolerance(problem, plan, earlier and _usable(earlier, job, plan), recorder.step)
    outcome.solution.release()
    result = Result(job, outcome, stopwatch.report(), recorder.restart)
    recorder.save(result)
    return result


def _usable(earlier: Solution, job: Job, plan: Plan) -> Solution | None:
    """Return `earlier` if its equation, kind of basis and number of patches let the job start from it."""
    is_alike = earlier.recipe.kind == plan.recipe.kind and earlier.basis.model.kind == job.model.kind
    if not is_alike or len(earlier.basis.widths) != len(plan.recipe.sizes(job.model).radii):
        _log.info("The saved run has another model or kind of basis, so this one starts afresh")
        return None
    return earlier


def matrices(
    source: Source, *, overrides: Iterable[str] = (), potential: SmoothPotential | None = None, kpoint: int = 0
) -> Matrices:
    """Return the blocks of H = -½Δ + V and of the overlap M at one k-point, with no self-consistent terms.

    The basis is the one that a run would start with. Where the problem is real, the waves are cos + sin.
    """
    job = read_job(source, overrides, potential)
    kpoints = kpoints_of(job)
    kpoint = kpoint_number(kpoints, kpoint)
    form = Discretiser(job.model)(plan_basis(job, Workload()).recipe)
    space = form.space_at(kpoints.cartesian[kpoint])
    needed = space.dtype.itemsize * space.wave_count * (2 * space.wave_count + 4 * space.size)
    if needed > available_bytes():
        raise InputError(f"memory: the dense blocks need about {needed / 1e9:.3g} GB; lower basis.cutoff")
    return form.linear_potential.at(space).matrices()
