"""Relaxation, by ASE's BFGS and cell filter.

A run resumes by taking the same steps again, with the forces that its trajectory holds. That rebuilds the Hessian too.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms, FixCartesian, FixScaled
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.units import Bohr, Hartree

from fastigapw.accuracy.choice import is_fixed
from fastigapw.accuracy.estimate import force_excess
from fastigapw.driver import advised
from fastigapw.errors import ConvergenceError
from fastigapw.io.files import PathLike, check_writable
from fastigapw.io.input import Source
from fastigapw.io.overrides import listed
from fastigapw.io.problems import refusal
from fastigapw.io.reading import read_job
from fastigapw.io.values import positive, whole
from fastigapw.model.elements import SYMBOLS
from fastigapw.moving.surface import Surface
from fastigapw.moving.trajectory import Trajectory, check_structure, write_structure
from fastigapw.result import Result, run_of
from fastigapw.runtime.mpi import Ranks
from fastigapw.settings import Job

_CELL_LEVER = 1.5  # bohr, times the root of the atoms: a strain times this is about as stiff as an atom's move


@dataclass(frozen=True, eq=False)
class Relaxation:
    """`atoms` is the last structure, in ASE's units, and `result` its run. `steps` has the line of each."""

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
    callback: Callable[[dict[str, float]], object] | None = None,
    threads: int | None = None,
    comm: Any = None,
) -> Relaxation:
    """Move the atoms, and with `cell` the lattice, until no force is above `fmax`, in hartree per bohr.

    structure: a file, of any format that ASE writes, that holds the last structure after each step.
    trajectory: an ASE trajectory of all steps. If it is there already, and of the same input, the run goes on from it.
    callback: called after each step with {"step", "energy", "force", "stress", "volume", "force_error_estimate"}.

    Raises ConvergenceError, whose `result` is the last Relaxation, if `steps` are not enough.
    """
    ranks, fmax, steps = Ranks(comm), positive(1e3)(fmax, "fmax"), whole(0, 10**6)(steps, "steps")
    with ranks.failing_together():
        job = _with_tolerances(
            read_job(source, [*listed(overrides), "properties.forces=true", "properties.stress=true"]), fmax, cell
        )
        atoms, writes = _atoms_of(job), structure is not None and ranks.rank == 0
        if structure is not None and writes:
            check_structure(structure, atoms, (source,))
        if trajectory is not None and ranks.rank == 0:
            check_writable(trajectory, "trajectory", (source, structure))
        log = Trajectory(trajectory, job, cell, ranks.rank == 0)
        atoms.calc = surface = Surface(job, fmax, ranks, threads, ranks.exchange(log.earlier)[0])
        moving: Any = FrechetCellFilter(atoms, exp_cell_factor=_lever(job) * Bohr) if cell else atoms
        lines: list[dict[str, float]] = []
        converged = False
        for converged in BFGS(moving, logfile=None).irun(fmax * Hartree / Bohr, steps):
            is_new = surface.solve_if_stored(atoms) if converged or len(lines) == steps else surface.result is not None
            log.add(frame := _frame(atoms), is_new)
            if structure is not None and writes:
                write_structure(structure, frame)
            lines.append(_line(len(lines), atoms))
            if callback is not None:
                callback(lines[-1])
    assert surface.result is not None
    failure = None if converged else f"after {steps} steps a force or the stress is still above fmax = {fmax:g}"
    estimate = run_of(surface.result).outcome.estimate
    if estimate is not None and force_excess(estimate, job.properties) > 1 and (converged or job.basis.estimate):
        failure = f"the errors of this basis are above fmax = {fmax:g}; refine it, or leave it to be chosen"
    relaxation = Relaxation(log.frames[-1], advised(surface.result), lines, failure is None)
    if failure:
        raise ConvergenceError(failure, relaxation)
    return relaxation


def _lever(job: Job) -> float:
    return _CELL_LEVER * math.sqrt(len(job.model.charges))


def _with_tolerances(job: Job, fmax: float, relaxes_cell: bool) -> Job:
    """No error may be as large as what is taken for nothing."""
    force = min(job.properties.force_tolerance or math.inf, fmax)
    stress = fmax * _lever(job) / job.model.cell.volume if relaxes_cell else None
    job = job.with_properties(replace(job.properties, force_tolerance=force, stress_tolerance=stress))
    return replace(job, basis=replace(job.basis, estimate=job.basis.estimate or is_fixed(job.model, job.basis)))


def _atoms_of(job: Job) -> Atoms:
    model, given = job.model, job.source["atoms"]
    if (model.charges % 1).any() or model.charges.max() > len(SYMBOLS):
        raise refusal("atoms", "a relaxation needs elements, and not other nuclear charges")
    places = [own["position"] if "position" in own else own["fractional"] @ model.cell.lattice for own in given]
    atoms = Atoms(model.charges.astype(int), np.multiply(places, Bohr), cell=model.cell.lattice * Bohr, pbc=True)
    atoms.set_initial_magnetic_moments(model.moments)
    held = [number for number, own in enumerate(given) if np.all(own.get("fixed", False))]
    atoms.constraints = [FixAtoms(held)] * bool(held) + [
        kind(number, own[key])
        for number, own in enumerate(given)
        for key, kind in (("fixed", FixCartesian), ("fixed_fractional", FixScaled))
        if np.any(own.get(key, False)) and number not in held
    ]
    return atoms


def _frame(atoms: Atoms) -> Atoms:
    frame: Atoms = atoms.copy()
    frame.calc, frame.info["force_error_estimate"] = (
        SinglePointCalculator(frame, **atoms.calc.results),
        atoms.calc.force_error,
    )
    return frame


def _line(number: int, atoms: Atoms) -> dict[str, float]:
    """The force is the longest on an atom that is free, and the stress the largest component."""
    return {
        "step": number,
        "energy": atoms.get_potential_energy(force_consistent=True) / Hartree,
        "force": float(np.linalg.norm(atoms.get_forces(), axis=1).max() * Bohr / Hartree),
        "stress": float(np.abs(atoms.get_stress()).max() * Bohr**3 / Hartree),
        "volume": atoms.get_volume() / Bohr**3,
        "force_error_estimate": atoms.calc.force_error,
    }
