"""The job that a new run solves: the input, with the symmetry that rounding took from it."""

import logging
from collections.abc import Iterable

from fastigapw.accuracy.choice import solver_precision
from fastigapw.accuracy.planning import refuse_if_hopeless
from fastigapw.bases.recipe import Aim
from fastigapw.io.advice import sampling_doubts
from fastigapw.io.input import Source, load_job, with_geometry
from fastigapw.io.problems import warn
from fastigapw.model.model import SmoothPotential
from fastigapw.model.rounding import restore_symmetry
from fastigapw.settings import Job

_ALLOWED_PRECISIONS = 3.0  # so a thirtieth of basis.tolerance, for a bound that is itself generous


def read_job(source: Source, overrides: Iterable[str] = (), potential: SmoothPotential | None = None) -> Job:
    return with_symmetry(load_job(source, overrides, potential))


def with_symmetry(job: Job) -> Job:
    """It also warns of too few k-points."""
    # Only the Kohn-Sham tolerance is on the energy alone. Levels move in first order.
    if job.model.kind != "kohn-sham":
        return job
    refuse_if_hopeless(job, 1, 1)
    for key, cause in sampling_doubts(job):
        warn(key, cause)
    restoration = restore_symmetry(job.model) if job.kpoints.symmetry and job.basis.centres is None else None
    if restoration is None:
        return job
    log, precision = (
        logging.getLogger("fastigapw"),
        solver_precision(job.model, job.basis, Aim.at(job.basis.tolerance, 3)),
    )
    change = (
        f"up to {restoration.move:.1e} bohr, which changes the energy by less than {restoration.energy:.0e} Ha an atom"
    )
    if restoration.energy > _ALLOWED_PRECISIONS * precision:
        log.info("The coordinates look rounded, but are kept at this tolerance: symmetry needs moves of %s", change)
        return job
    log.info("Moved the rounded coordinates to their symmetric places, by %s", change)
    return with_geometry(job, restoration.model)
