"""Relaxation, by ASE's BFGS and cell filter.

A run resumes by taking the same steps again, with the forces that its trajectory holds. That rebuilds the Hessian too.
"""

import logging
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms, FixCartesian, FixScaled
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import Bohr, Hartree

from fastigapw.accuracy.choice import is_fixed
from fastigapw.accuracy.estimate import force_excess
from fastigapw.accuracy.refinement import excess
from fastigapw.driver import advised
from fastigapw.errors import ConvergenceError
from fastigapw.io.files import PathLike, check_writable
from fastigapw.io.input import Source, with_geometry
from fastigapw.io.problems import refusal
from fastigapw.io.reading import read_job
from fastigapw.io.values import positive, whole
from fastigapw.model.cell import Cell
from fastigapw.model.elements import SYMBOLS
from fastigapw.model.symmetry import Symmetry, find_symmetry, magnetic_subgroup
from fastigapw.moving.path import Path
from fastigapw.moving.trajectory import Trajectory, structure_format, write_structure
from fastigapw.result import Result, run_of
from fastigapw.runtime.mpi import Ranks
from fastigapw.settings import Job

_log = logging.getLogger("fastigapw")
_CELL_LEVER = 1.5  # bohr, times the root of the atoms: a strain times this is about as stiff as an atom's move
_TRUSTED_SHARE = 0.1  # of the last forces: far from the minimum, the next may have an estimated error so large
_FAR = 3.0  # times their errors: forces so large still show the way
_SAME_PLACE = 1e-7  # Å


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
            read_job(source, [*_listed(overrides), "properties.forces=true", "properties.stress=true"]), fmax, cell
        )
        atoms, writes = _atoms_of(job), structure is not None and ranks.rank == 0
        if structure is not None and writes:
            write_structure(structure, kind := structure_format(structure, (source,)), atoms)
        if trajectory is not None and ranks.rank == 0:
            check_writable(trajectory, "trajectory", (source, structure))
        log = Trajectory(trajectory, job, cell, ranks.rank == 0)
        atoms.calc = surface = _Surface(job, fmax, ranks, threads, ranks.exchange(log.earlier)[0])
        moving: Any = FrechetCellFilter(atoms, exp_cell_factor=_lever(job) * Bohr) if cell else atoms
        lines: list[dict[str, float]] = []
        converged = False
        for converged in BFGS(moving, logfile=None).irun(fmax * Hartree / Bohr, steps):
            is_new = surface.solve_if_stored(atoms) if converged or len(lines) == steps else surface.result is not None
            log.add(frame := _frame(atoms), is_new)
            if structure is not None and writes:
                write_structure(structure, kind, frame)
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


def _listed(overrides: Iterable[str]) -> list[str]:
    return [overrides] if isinstance(overrides, str) else list(overrides)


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


def _kept_group(job: Job) -> Symmetry:
    """The operations that also map each atom's free directions onto its image's."""
    model, projectors = job.model, []
    for atom in job.source["atoms"]:
        is_fractional = "fixed_fractional" in atom
        is_held = np.broadcast_to(atom.get("fixed_fractional", atom.get("fixed", False)), 3)
        free = (model.cell.lattice if is_fractional else np.eye(3))[~is_held]
        projectors.append(np.linalg.pinv(free) @ free)
    group = magnetic_subgroup(find_symmetry(model), model)
    turned = group.rotations[:, None] @ np.array(projectors) @ group.rotations.transpose(0, 2, 1)[:, None]
    return group.subgroup(np.abs(turned - np.array(projectors)[group.images]).max(axis=(1, 2, 3)) < 1e-6)


class _Surface(Calculator):
    """The free energy, with the symmetry of the start. `result` is None while the values come from `stored` frames."""

    implemented_properties: ClassVar[list[str]] = ["energy", "free_energy", "forces", "stress", "magmoms"]  # type: ignore[misc]

    def __init__(self, job: Job, fmax: float, ranks: Ranks, threads: int | None, stored: list[Atoms]) -> None:
        super().__init__()
        self._job, self._path, self._threads, self._group = job, Path(ranks), threads, _kept_group(job)
        self._ranks, self._stored = ranks, stored[:-1]  # the last is solved again, for its density
        self.result: Result | None = None
        self._fmax, self.force_error = fmax, math.nan
        self._last: dict[str, Any] = {}

    def calculate(self, atoms: Any = None, properties: Sequence[str] = (), system_changes: Any = all_changes) -> None:
        super().calculate(atoms, list(properties), system_changes)
        frame = self._stored.pop(0) if self._stored else None
        if frame is not None and not self.check_state(frame, _SAME_PLACE):
            self.results, self.force_error = dict(frame.calc.results), frame.info["force_error_estimate"]
        else:
            self._solve(atoms)

    def solve_if_stored(self, atoms: Atoms) -> bool:
        """Whether the values are new."""
        is_new = self.result is not None
        if not is_new:
            self._solve(atoms)
        return is_new

    def _solve(self, atoms: Atoms) -> None:
        lattice, positions = self._ranks.exchange((atoms.cell.array / Bohr, atoms.positions / Bohr))[0]
        job = with_geometry(self._job, replace(self._job.model, cell=Cell(lattice), positions=positions))
        looseness, self._stored = max(1.0, _TRUSTED_SHARE * self._remaining(atoms)), []
        self._take(result := self._path.solve(job, self._threads, looseness=looseness), atoms)
        if looseness > 1 and excess(run_of(result).outcome, job) > max(1.0, self._remaining(atoms) / _FAR):
            self._take(self._path.solve(job, self._threads), atoms)

    def _remaining(self, atoms: Atoms) -> float:
        """The last forces and stress, over the errors that they may have at the end."""
        if not self._last:
            return 0.0
        wanted, forces = self._job.properties, self._last["forces"].copy()
        for constraint in atoms.constraints:
            constraint.adjust_forces(atoms, forces)
        force, stress = np.abs(forces).max() * Bohr / Hartree, np.abs(self._last["stress"]).max() * Bohr**3 / Hartree
        return float(max(force / self._fmax, stress / (wanted.stress_tolerance or math.inf)))

    def _take(self, result: Result, atoms: Atoms) -> None:
        self.result = result
        solution = run_of(result).solution
        assert solution.derivatives is not None and solution.occupations and result.energy is not None
        derivatives, self.force_error = (
            solution.derivatives.symmetrised(self._group),
            result.force_error_estimate or 0.0,
        )
        self.results = self._last = {
            "free_energy": result.energy * Hartree,
            "energy": (result.energy - solution.occupations.entropy_term / 2) * Hartree,
            "forces": -derivatives.positions * Hartree / Bohr,
            "stress": full_3x3_to_voigt_6_stress(derivatives.strain * Hartree / atoms.get_volume()),
        } | ({} if result.magnetic_moments is None else {"magmoms": result.magnetic_moments})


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
