"""The solution of one crystal at a sequence of geometries, with an energy that is smooth between them.

The muffin-tin spheres are made smaller than usual, which gives them room to move. The basis and the k-grid are then
kept for as long as the spheres do not meet and the error stays within its tolerance. The error is estimated again only
after a move that could change it.

That applies to spheres whose basis is chosen from a tolerance. With any other basis, only the start is carried over.
The SCF loop's *slack* is the multiple of the basis's precision at which it may stop.

Earlier geometries only make a run faster. The one exception is a magnetic state, which is followed along small steps.
"""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from fastigapw.accuracy.choice import FORCE_MARGIN, is_fixed, loop_slack
from fastigapw.accuracy.estimate import Estimate, with_loop_errors
from fastigapw.accuracy.planning import plan_basis
from fastigapw.accuracy.refinement import excess
from fastigapw.bases.kind import kind_of
from fastigapw.bases.layout import rounded
from fastigapw.driver import Recorder, checked, solve_job
from fastigapw.model.model import Model
from fastigapw.moving.extrapolation import distance_between, extrapolated
from fastigapw.moving.steps import is_displaced, is_finite_difference, is_near, is_small_step
from fastigapw.result import Result, run_of
from fastigapw.runtime.mpi import Ranks
from fastigapw.scf.solution import Solution
from fastigapw.scf.workload import Workload
from fastigapw.settings import Job

_log = logging.getLogger("fastigapw")
# The room is the share by which the muffin-tin radii are reduced: at first, in dynamics, and at most. It doubles
# whenever the spheres meet.
_FIRST_ROOM, _DYNAMICS_ROOM, _MOST_ROOM = 0.04, 0.12, 0.16
_TOUCHING = 0.998  # two spheres have met if their radii add up to this share of the distance between their nuclei
_STALE, _DYNAMICS_STALE = 0.15, 0.5  # bohr: the move after which the error is estimated again, and that in dynamics
# bohr⁻²: between two estimates, the error of a force is taken to grow by this × the move × the error of the energy.
_ERROR_CURVATURE = 2.0
_CARRIED_SHARE = 0.97  # the share of a tolerance that an earlier estimate may fill; the SCF loop has the rest
_HISTORY = 4  # the number of earlier geometries to extrapolate from
_SAME_PLACE = 1e-9  # bohr: two geometries that are nearer than this count as one
# The greatest factor on the SCF loop's usual slack. The loop then leaves a tenth of the tolerance in the energy.
_LOOSEST_LOOP = 10.0
_LOOSEST_ENERGY = 2  # the greatest factor by which `looseness` may raise the tolerance of the energy
# A basis is chosen for these shares of the tolerance, so that it lasts through finite differences or through dynamics.
_LASTING_SHARE, _DYNAMICS_SHARE = 0.8, 0.6
_DYNAMICS_SLACK = 2.0  # in dynamics, the SCF loop stops at this many times the precision of the basis
# The SCF residual for finite differences. The studies `phonons` and `elastic` measure the errors that it leaves.
_DIFFERENCE_RESIDUAL = 1e-6


class GeometryPath:
    """Solves one geometry after another, and carries the basis, the density and the error estimate between them.

    Its attributes are replaced and never changed in place, so a shallow copy is a path that can go its own way.
    """

    def __init__(self, ranks: Ranks | None = None) -> None:
        self._ranks, self._room = ranks or Ranks(), _FIRST_ROOM
        self._solutions: list[Solution] = []  # the last few geometries' solutions, oldest first
        self._last_job: Job | None = None
        self._chosen: Result | None = None  # the run in which the basis and the k-grid were chosen, if they can be kept
        self._estimated: Result | None = None  # the run in which the error was last estimated

    @property
    def held_solutions(self) -> list[Solution]:
        """The solutions that this path keeps in memory. Some may be listed twice."""
        return [*self._solutions, *(run_of(result).solution for result in (self._chosen, self._estimated) if result)]

    def has_settings_of(self, job: Job) -> bool:
        """Return whether the last job differs from this one only in its geometry and its properties."""
        return self._last_job is not None and _settings(self._last_job) == _settings(job)

    def has_basis_of(self, other: "GeometryPath") -> bool:
        """Return whether both paths keep the basis that one run chose, or neither keeps any."""
        return self._chosen is other._chosen

    def is_continued_by(self, job: Job) -> bool:
        """Return whether the job is near the last one, and has the same settings."""
        return self._last_job is not None and self.has_settings_of(job) and is_near(self._last_job.model, job.model)

    def has_forces_near(self, model: Model) -> bool:
        """Return whether the last geometry was near this one, and had its forces computed."""
        last = self._last_job
        return last is not None and last.properties.are_wanted and is_near(last.model, model)

    def with_differences(self, job: Job, wants_stress: bool) -> Job:
        """Return the job with a tighter SCF loop if its forces or stress may be used in a finite difference.

        A first geometry has no step to judge by. It is tightened if it lies just off a more symmetric crystal, or if
        its stress is asked for.
        """
        if not job.properties.are_wanted:
            return job
        if self._last_job is not None and self.has_forces_near(job.model):
            is_subtracted = is_finite_difference(self._last_job.model, job.model)
        else:
            is_subtracted = wants_stress or is_displaced(job.model)
        return replace(job, largest_residual=_DIFFERENCE_RESIDUAL) if is_subtracted else job

    def solve(self, job: Job, threads: int | None, is_dynamics: bool = False, looseness: float = 1.0) -> Result:
        """Solve the next geometry, on the kept basis if that still serves and otherwise on a new one.

        Atoms in dynamics move far and must conserve their energy, so they get more room and tighter forces. A kept
        basis may leave `looseness` times the errors that are allowed in the forces and the stress.
        """
        continues, result = self.is_continued_by(job), None
        history = self._history_for(job, continues)
        start = extrapolated(history, job.model) if history else None
        job = replace(job, slack=_DYNAMICS_SLACK) if is_dynamics and job.properties.are_wanted else job
        can_keep = kind_of(job.model, job.basis).has_spheres and not is_fixed(job.model, job.basis)
        if not continues:
            self._room = _FIRST_ROOM
        elif can_keep and self._grid_still_serves(job, is_dynamics):
            result, start = self._on_kept_basis(_loosened(job, looseness), start, threads, is_dynamics)
        if result is None:
            will_move = job.properties.are_wanted or is_dynamics
            roomy = self._with_room(job, is_dynamics) if can_keep and will_move else job
            result = self._run(roomy, start, threads)
            self._chosen = self._estimated = result if can_keep else None
        # A path that does not continue forgets its history. A geometry that is solved again replaces its old solution.
        others = [old for old in history * continues if distance_between(old.basis.model, job.model) > _SAME_PLACE]
        self._last_job, self._solutions = job, [*others, run_of(result).solution][-_HISTORY:]
        return result

    def _history_for(self, job: Job, continues: bool) -> list[Solution]:
        """Return the solutions that this job may start from. It `continues` if it is near and has the same settings.

        A job that is near but has other settings gets only the last solution. A magnet has several minima and its start
        chooses among them, so it gets nothing unless it continues with a small step.
        """
        last = self._last_job
        if last is None or not is_near(last.model, job.model):
            return []
        if job.model.moments is not None or last.model.moments is not None:
            return self._solutions if continues and is_small_step(last.model, job.model) else []
        return self._solutions if continues else self._solutions[-1:]

    def _grid_still_serves(self, job: Job, is_dynamics: bool) -> bool:
        """Return whether the k-grid may be kept.

        Outside dynamics, a grid that a tolerance chose is chosen again after a long move, as a gap may have closed.
        """
        assert self._chosen is not None
        return not job.kpoints.tolerance or is_dynamics or is_near(run_of(self._chosen).model, job.model)

    def _run(self, job: Job, start: Solution | None, threads: int | None) -> Result:
        return checked(solve_job(job, start, threads, Recorder(job, ranks=self._ranks)))

    def _with_room(self, job: Job, is_dynamics: bool) -> Job:
        """Return the job with smaller spheres, unless their radii were given, and tolerances that let a basis last.

        In dynamics and finite differences the basis is chosen for a share of the tolerance, so that its error has room
        to grow. A job with a `largest_residual` is a finite difference: `with_differences` has set that.
        """
        room, radii = max(self._room, _DYNAMICS_ROOM * is_dynamics), job.basis.half_width
        if not radii:
            usual_radii = plan_basis(job, Workload()).recipe.as_given().half_width or ()
            radii = tuple(rounded(radius * (1 - room)) for radius in usual_radii)
        share = _DYNAMICS_SHARE if is_dynamics else 1.0 if job.largest_residual is None else _LASTING_SHARE
        force_tolerance = job.properties.force_tolerance
        if force_tolerance is not None and job.largest_residual is not None:
            force_tolerance *= _LASTING_SHARE
        basis = replace(job.basis, half_width=radii, tolerance=job.basis.tolerance * share)
        return replace(job, basis=basis, properties=replace(job.properties, force_tolerance=force_tolerance))

    def _on_kept_basis(
        self, job: Job, start: Solution | None, threads: int | None, is_dynamics: bool
    ) -> tuple[Result | None, Solution | None]:
        """Solve the job on the last basis and k-grid, and return the result and a start.

        If the spheres have met or the error has outgrown its tolerance, the result is None, and the start is the best
        one for the run on a new basis.
        """
        assert self._chosen is not None and self._estimated is not None
        last = self._solutions[-1]
        basis, model, radii = last.recipe.as_given(), job.model, np.array(last.basis.widths)
        log = _log.warning if job.properties.are_wanted else _log.info
        if (radii[:, None] + radii > _TOUCHING * model.cell.distances(model.positions)).any():
            log("The spheres have met, so the basis changes; the energy may jump by its error")
            if run_of(self._chosen).job.properties.are_wanted:
                self._room = min(2 * self._room, _MOST_ROOM)
            return None, start
        if job.properties.are_wanted and not basis.for_forces:  # forces need finer integrals than energies do
            basis = replace(basis, precision=job.basis.precision or last.recipe.precision / FORCE_MARGIN)
        kpoints = job.kpoints
        if kpoints.tolerance:
            kpoints = replace(kpoints, grid=last.kpoints.grid, axes=last.kpoints.axes, tolerance=None)
        carried = self._carried_estimate(job, _DYNAMICS_STALE if is_dynamics else _STALE)
        # The run estimates its error only if the last estimate cannot be carried over. A carried one gets this SCF
        # loop's errors, and the k-grid's error stays that of the run which chose the grid.
        basis = replace(basis, tolerance=job.basis.tolerance, estimate=carried is None, for_forces=job.basis.for_forces)
        kept = replace(job, basis=basis, kpoints=kpoints, slack=loop_slack(job), wants_species=job.basis.estimate)
        result = self._run(kept, start, threads)
        outcome = replace(run_of(result).outcome, kpoint_error=self._chosen.kpoint_error_estimate)
        estimate = with_loop_errors(carried, outcome.solution) if carried else outcome.estimate
        result = Result(kept, replace(outcome, estimate=estimate), result.timings)
        if not carried and excess(run_of(result).outcome, job) > 1:
            log("The error has outgrown its tolerance, so the basis changes; the energy may jump by its error")
            return None, outcome.solution
        self._estimated = self._estimated if carried else result
        return result, start

    def _carried_estimate(self, job: Job, longest_move: float) -> Estimate | None:
        """Return the last error estimate, with an allowance in the forces and the stress for the move since.

        Return None if a new one is needed: the move is above `longest_move`, in bohr, or the estimate lacks the forces
        that are wanted, or it all but fills a tolerance.
        """
        assert self._estimated is not None
        run = run_of(self._estimated)
        estimate, distance = run.outcome.estimate, distance_between(run.model, job.model)
        if estimate is None or distance > longest_move or (job.properties.are_wanted and estimate.forces is None):
            return None
        if estimate.forces is not None and estimate.stress is not None:
            growth, atoms = _ERROR_CURVATURE * distance * estimate.total, len(job.model.charges)
            stress_growth = growth * atoms / job.model.cell.volume
            estimate = replace(estimate, forces=estimate.forces + growth, stress=estimate.stress + stress_growth)
        return estimate if excess(replace(run.outcome, estimate=estimate), job) <= _CARRIED_SHARE else None


def _loosened(job: Job, looseness: float) -> Job:
    """Return the job with `looseness` times the tolerances of the forces and the stress.

    The tolerance of the energy and the slack of the SCF loop grow by the same factor, each up to a limit.
    """
    allowed = job.properties
    force, stress = (error and error * looseness for error in (allowed.force_tolerance, allowed.stress_tolerance))
    return replace(
        job,
        basis=replace(job.basis, tolerance=job.basis.tolerance * min(looseness, _LOOSEST_ENERGY)),
        properties=replace(allowed, force_tolerance=force, stress_tolerance=stress),
        slack=loop_slack(job) * min(looseness, _LOOSEST_LOOP),
    )


def _settings(job: Job) -> tuple[Any, ...]:
    """Return everything that a kept basis depends on, apart from the geometry."""
    moments = None if job.model.moments is None else job.model.moments.tolist()
    basis = replace(job.basis, for_forces=False)
    return job.source.get("model"), job.model.charges.tolist(), moments, job.kpoints, basis, job.solver, job.scf
