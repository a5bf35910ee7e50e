"""The relaxation of a structure, by ASE's BFGS optimiser and its cell filter.

A stopped run resumes by taking the same steps again with the forces that its trajectory holds, which also rebuilds the
optimiser's Hessian.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.units import Bohr, Hartree

from fastigapw.accuracy.choice import is_fixed
from fastigapw.accuracy.estimate import force_excess
from fastigapw.driver import with_warnings
from fastigapw.errors import ConvergenceError, InputError, OutputError
from fastigapw.io.files import PathLike, check_outputs
from fastigapw.io.formats.lines import CHARGE, FIXED_MOMENT
from fastigapw.io.geometry import given_positions
from fastigapw.io.input import Source
from fastigapw.io.moments import as_vectors
from fastigapw.io.overrides import listed
from fastigapw.io.problems import refusal
from fastigapw.io.reading import read_job
from fastigapw.io.schema import LEAST_ERROR
from fastigapw.io.values import integer, positive
from fastigapw.model.elements import SYMBOLS
from fastigapw.moving.constraints import FixedCoordinates
from fastigapw.moving.energy_surface import EnergySurface
from fastigapw.moving.output import StructureOutput
from fastigapw.moving.trajectory import Trajectory
from fastigapw.result import Result, run_of
from fastigapw.runtime.mpi import Ranks
from fastigapw.settings import Job

_CELL_LENGTH = 1.5  # bohr: a strain times this and √atoms is a coordinate about as stiff as an atom's position


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The outcome of `relax`.

    `atoms` is the last structure, in ASE's units. It has the input's constraints, starting moments and open axes, and
    its `info` has any `charge` and `fixed_moment`. `result` is the run of that structure. `steps` has, for each step,
    the dictionary that the callback was given.
    """

    atoms: Atoms
    result: Result
    steps: list[dict[str, float]]
    converged: bool

    def to_dict(self) -> dict[str, Any]:
        return self.result.to_dict() | {"converged": self.converged, "steps": self.steps}


def relax(
    source: Source,
    *,
    overrides: Iterable[str] = (),
    cell: bool = False,
    fmax: float = 2e-4,
    steps: int = 100,
    structure: PathLike | None = None,
    trajectory: PathLike | None = None,
    output: PathLike | None = None,
    callback: Callable[[dict[str, float]], object] | None = None,
    threads: int | None = None,
    comm: Any = None,
) -> Relaxation:
    """Move the atoms, and with `cell` the lattice, until no force is above `fmax`, in hartree per bohr.

    structure: a file, of any format that ASE writes, that holds the last structure after each step.
    trajectory: an ASE trajectory of all steps. If it is there already, and of the same input, the run goes on from it.
    output: a checkpoint of the last structure's run.
    callback: called after each step with {"step", "energy", "force", "stress", "volume", "force_error_estimate"}.

    Raises ConvergenceError, whose `result` is the last Relaxation, if `steps` are not enough, or if the estimated
    errors of the basis are too large for `fmax`.
    """
    ranks, fmax, steps = Ranks(comm), positive(1e3, LEAST_ERROR)(fmax, "fmax"), integer(0, 10**6)(steps, "steps")
    with ranks.failing_together():
        job = read_job(source, [*listed(overrides), "properties.forces=true", "properties.stress=true"])
        job = _with_tolerances(job, fmax, cell)
        held = FixedCoordinates.of(job.source["atoms"])
        atoms, file = starting_atoms(job, held), None
        if ranks.rank == 0:
            check_outputs({"structure": structure, "trajectory": trajectory, "output": output}, job.files)
            if structure is not None:
                file = StructureOutput(structure, held, _has_given_moments(job))
                file.check(atoms)
        atoms.constraints = [held]
        log = Trajectory(trajectory, job, cell, ranks.rank == 0)
        atoms.calc = surface = EnergySurface(job, fmax, ranks, threads, ranks.exchange(log.earlier)[0])
        optimised: Any = FrechetCellFilter(atoms, exp_cell_factor=_cell_factor(job) * Bohr) if cell else atoms
        table: list[dict[str, float]] = []
        converged = False
        for converged in BFGS(optimised, logfile=None).irun(fmax * Hartree / Bohr, steps):
            # A frame is new unless it was replayed. The last one is solved even so, as the caller gets its `Result`.
            is_new = surface.solve_if_stored(atoms) if converged or len(table) == steps else surface.result is not None
            log.add(frame := _frame(atoms, held), is_new)
            if file is not None:
                file.write(frame)
            table.append(_step_summary(len(table), atoms))
            if callback is not None:
                callback(table[-1])
        if file is not None:
            file.check(log.frames[-1])  # a strain may have changed what the format can say
    assert surface.result is not None
    failure = None if converged else f"after {steps} steps a force or the stress is still above fmax = {fmax:g}"
    estimate = run_of(surface.result).outcome.estimate
    # Far from the minimum a chosen basis is coarse on purpose, so only a fixed one is blamed for an unfinished run.
    may_blame_basis = converged or is_fixed(job.model, job.basis)
    if may_blame_basis and estimate is not None and force_excess(estimate, job.properties) > 1:
        failure = f"the errors of this basis are above fmax = {fmax:g}; refine it, or leave it to be chosen"
    relaxation = Relaxation(log.frames[-1], with_warnings(surface.result), table, failure is None)
    if output is not None and ranks.rank == 0:
        try:
            relaxation.result.save(output)
        except InputError as error:
            raise OutputError(str(error), relaxation) from None
    if failure:
        raise ConvergenceError(failure, relaxation)
    return relaxation


def _cell_factor(job: Job) -> float:
    """Return the length in bohr by which the cell filter multiplies a strain to make it a coordinate."""
    return _CELL_LENGTH * math.sqrt(len(job.model.charges))


def _with_tolerances(job: Job, fmax: float, relaxes_cell: bool) -> Job:
    """Return the job with tolerances that keep the errors of the forces, and of a relaxing cell, below `fmax`.

    A basis that the user fixed gets an error estimate too, so that its forces can be judged.
    """
    force = min(job.properties.force_tolerance or math.inf, fmax)
    stress = fmax * _cell_factor(job) / job.model.cell.volume if relaxes_cell else None
    job = job.with_properties(replace(job.properties, force_tolerance=force, stress_tolerance=stress))
    return replace(job, basis=replace(job.basis, estimate=job.basis.estimate or is_fixed(job.model, job.basis)))


def _has_given_moments(job: Job) -> bool:
    """Return whether the input gave starting moments. With spin even zeros count: they keep a moment from forming."""
    return any(moment is not None and (job.model.spins == 2 or np.any(moment)) for moment in job.given_moments)


def starting_atoms(job: Job, held: FixedCoordinates) -> Atoms:
    """Return the job's structure as ASE's atoms, with all that a file needs to be read back as the same problem."""
    model = job.model
    if (model.charges % 1).any() or model.charges.max() > len(SYMBOLS):
        raise refusal("atoms", "a relaxation needs elements, and not other nuclear charges")
    atoms = Atoms(model.charges.astype(int), given_positions(job.source) * Bohr, cell=model.cell.lattice * Bohr)
    atoms.pbc, atoms.constraints = job.periodic or True, held.to_ase()
    if model.moments is None and _has_given_moments(job):  # a run without spin hands on the moments that it ignored
        vectors = as_vectors(job.given_moments)
        atoms.set_initial_magnetic_moments(vectors if vectors[:, :2].any() else vectors[:, 2])
    else:
        atoms.set_initial_magnetic_moments(model.moments)
    if not model.is_neutral:
        atoms.info[CHARGE] = float(model.charges.sum() - model.electrons)
        # Some formats hold a charge only atom by atom.
        atoms.set_initial_charges(np.full(len(atoms), atoms.info[CHARGE] / len(atoms)))
    if model.fixed_moment is not None:
        atoms.info[FIXED_MOMENT] = model.fixed_moment
    return atoms


def _frame(atoms: Atoms, held: FixedCoordinates) -> Atoms:
    """Return a copy of the atoms that can be written to a file, with frozen results and ASE's own constraints."""
    frame: Atoms = atoms.copy()
    frame.constraints = held.to_ase()
    frame.calc = SinglePointCalculator(frame, **atoms.calc.results)
    frame.info["force_error_estimate"] = atoms.calc.force_error
    return frame


def _step_summary(number: int, atoms: Atoms) -> dict[str, float]:
    """Return a step's values in atomic units: the longest constrained force, and the largest component of stress."""
    return {
        "step": number,
        "energy": atoms.get_potential_energy(force_consistent=True) / Hartree,
        "force": float(np.linalg.norm(atoms.get_forces(), axis=1).max() * Bohr / Hartree),
        "stress": float(np.abs(atoms.get_stress()).max() * Bohr**3 / Hartree),
        "volume": atoms.get_volume() / Bohr**3,
        "force_error_estimate": atoms.calc.force_error,
    }
