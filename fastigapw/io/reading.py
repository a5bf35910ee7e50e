"""Preparing the job of a new run: read the input, restore the symmetry that rounding broke, and choose the cell."""

import contextlib
import logging
from collections.abc import Iterable
from dataclasses import replace

from fastigapw.accuracy.choice import solver_precision
from fastigapw.accuracy.planning import refuse_if_hopeless
from fastigapw.bases.recipe import ErrorBudget
from fastigapw.errors import InputError
from fastigapw.io.advice import sampling_doubts
from fastigapw.io.digits import FileText, rounding_of
from fastigapw.io.geometry import given_positions
from fastigapw.io.input import Source, load_input, with_geometry
from fastigapw.io.primitive import primitive_job
from fastigapw.io.problems import warn
from fastigapw.model.model import SmoothPotential
from fastigapw.model.rounding import restore_symmetry
from fastigapw.settings import Job

# The most by which restoring the symmetry may change the energy, in units of the solver's precision. That is a
# thirtieth of basis.tolerance, and is compared with a bound that is itself generous.
_ALLOWED_PRECISIONS = 3.0
# A larger move, in bohr, shows in the forces: on a stiff bond of 0.5 Ha/bohr², this one changes them by 1e-5 Ha/bohr.
_NOTICEABLE_MOVE = 2e-5

_log = logging.getLogger("fastigapw")


def read_job(source: Source, overrides: Iterable[str] = (), potential: SmoothPotential | None = None) -> Job:
    """Read and check an input, restore the symmetry that its rounding broke, and warn of doubtful k-points.

    Only the numbers of a text file count as rounded. Those of a mapping, an override or a binary file are exact.
    """
    job, file_text = load_input(source, overrides, potential)
    checked = checked_job(job, file_text)
    if not job.wants_primitive and _log.isEnabledFor(logging.INFO):
        _mention_primitive_cell(checked)
    return checked


def checked_job(job: Job, file_text: FileText | None = None) -> Job:
    """Refuse a job far too large to run, undo the rounding in its `file_text`, and warn of doubtful k-points.

    If the primitive cell is wanted, the job returned is that cell's.
    """
    if job.wants_primitive:
        # Rounding may hide a translation, so it is undone first. Only the smaller cell has to fit in memory.
        job, file_text = _in_primitive_cell(_without_rounding(job, file_text)), None
    if job.model.kind != "kohn-sham":
        return job
    refuse_if_hopeless(job, 1, 1)
    job = _without_rounding(job, file_text)
    for key, cause in sampling_doubts(job):
        warn(key, cause)
    return job


def _in_primitive_cell(job: Job) -> Job:
    primitive = primitive_job(job)
    if primitive is not job:
        _log.info("Solving the primitive cell, which has %d of the %d atoms", *_atom_counts(primitive, job))
    return primitive


def _mention_primitive_cell(job: Job) -> None:
    """Log what `cell.primitive` would save, unless it would be refused. A supercell may be meant, so do not warn."""
    with contextlib.suppress(InputError):
        if (primitive := primitive_job(job)) is not job:
            saving = "cell.primitive = true would solve %d of its %d atoms, and kpoints.grid would be that cell's"
            _log.info(f"This cell is not primitive: {saving}", *_atom_counts(primitive, job))


def _atom_counts(*jobs: Job) -> list[int]:
    return [len(job.model.charges) for job in jobs]


def _without_rounding(job: Job, file_text: FileText | None) -> Job:
    """Return the job with the rounded geometry made symmetric, unless that might change the energy too much."""
    # Restoring symmetry changes the energy in second order, but eigenvalues in first order. Only the Kohn-Sham
    # model has a tolerance on the energy alone.
    if file_text is None or job.model.kind != "kohn-sham" or not job.kpoints.symmetry or job.basis.centres is not None:
        return job
    model = replace(job.model, positions=given_positions(job.source))
    restoration = restore_symmetry(model, rounding_of(file_text, model.cell.lattice, model.positions))
    if restoration is None:
        return job
    move = f"up to {restoration.move:.1e} bohr"
    change = f"{move}, which changes the energy by less than {restoration.energy:.0e} Ha an atom"
    precision = solver_precision(model, job.basis, ErrorBudget.at(job.basis.tolerance, 3))
    if restoration.energy > _ALLOWED_PRECISIONS * precision:
        cause = f"the coordinates look rounded, but are kept at this tolerance: symmetry needs moves of {change}"
        warn("atoms", f"{cause}; if the symmetry is meant, write more digits")
        return job
    _log.info("Moved the rounded coordinates to their symmetric places, by %s", change)
    if job.properties.are_wanted and restoration.move > _NOTICEABLE_MOVE:
        cause = f"rounded coordinates were moved to their symmetric places by {move}"
        warn("atoms", f"{cause}, which the forces and the stress feel; to keep them, write more digits or add zeros")
    return with_geometry(job, restoration.model)
