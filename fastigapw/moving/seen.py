"""The geometries that a calculator has seen, of which a new one continues the nearest.

Each is remembered as the `GeometryPath` that led to it. So the images of a nudged elastic band, which ASE asks for in
turn, each keep their own basis, error estimate and history, as if each had its own calculator.
"""

import copy
from typing import NamedTuple

from fastigapw.accuracy.footprint import footprint
from fastigapw.model.model import Model
from fastigapw.moving.extrapolation import distance_between
from fastigapw.moving.path import GeometryPath
from fastigapw.moving.steps import is_finite_difference, is_small_step, is_tiny_step
from fastigapw.result import Result, run_of
from fastigapw.runtime.cores import thread_count
from fastigapw.scf.solution import Solution
from fastigapw.scf.workload import Workload, usable_bytes
from fastigapw.settings import Job

# These two are choices, and change only the time. A band with more images than fit is solved as if none were kept.
_MOST_GEOMETRIES = 32
_MEMORY_SHARE = 1 / 8  # of `usable_bytes`, for all that is kept beyond the last geometry's path


class _Visit(NamedTuple):
    """A `job` as it was asked for, its `result`, and the `path` that ends in it."""

    job: Job
    is_dynamics: bool
    result: Result
    path: GeometryPath

    def answers(self, job: Job, is_dynamics: bool) -> bool:
        """Return whether this is the same job, with an SCF loop that was at least as tight."""
        is_tight_enough = job.largest_residual in (None, self.job.largest_residual)
        return is_tight_enough and is_dynamics == self.is_dynamics and job.source == self.job.source


class SeenGeometries:
    """Solves each geometry from the nearest that it remembers. All of those have the atoms and settings of the last."""

    def __init__(self) -> None:
        self._visits: list[_Visit] = []  # the newest first

    def has_forces_near(self, model: Model) -> bool:
        return any(visit.path.has_forces_near(model) for visit in self._visits)

    def with_differences(self, job: Job, wants_stress: bool) -> Job:
        """Tighten the job if it is a finite difference. Those come one after another, so the last step tells."""
        return self._last_path().with_differences(job, wants_stress)

    def solve(self, job: Job, threads: int | None, is_dynamics: bool) -> Result:
        """Return the result of the job, which is solved unless it has been already."""
        starts = self._starts_for(job, is_dynamics)
        visit = next((start for start in starts if start.answers(job, is_dynamics)), None)
        if visit is None:
            path = copy.copy(starts[0].path if starts else self._last_path())
            visit = _Visit(job, is_dynamics, path.solve(job, threads, is_dynamics), path)
        self._visits = [visit, *(old for old in self._visits if not _is_replaced(old, visit))]
        self._forget_the_oldest(thread_count(threads))
        return visit.result

    def _last_path(self) -> GeometryPath:
        return self._visits[0].path if self._visits else GeometryPath()

    def _starts_for(self, job: Job, is_dynamics: bool) -> list[_Visit]:
        """Return the visits whose paths this job may continue, the best first.

        Some go on from the last geometry even if an earlier one is nearer. After a small step a magnet must stay on its
        branch, and dynamics must conserve the energy. After a tiny step the energies may be subtracted, and an earlier
        geometry's SCF loop may have been too loose for that.
        """

        def remoteness(visit: _Visit) -> tuple[bool, float]:
            return not is_small_step(visit.job.model, job.model), distance_between(visit.job.model, job.model)

        visits = self._visits
        is_followed = is_small_step if is_dynamics or job.model.moments is not None else is_tiny_step
        if visits and is_followed(visits[0].job.model, job.model):
            visits = visits[:1]
        return sorted((visit for visit in visits if visit.path.is_continued_by(job)), key=remoteness)

    def _forget_the_oldest(self, threads: int) -> None:
        """Keep the newest visits that fit in the memory allowed. Paths share solutions, and each counts once."""
        del self._visits[_MOST_GEOMETRIES:]
        counted, free_bytes = set(self._visits[0].path.held_solutions), _MEMORY_SHARE * usable_bytes(threads)
        for number, visit in enumerate(self._visits):
            for solution in set(visit.path.held_solutions) - counted:
                solution.release()  # serving as a start may have filled its caches again
                free_bytes -= _held_bytes(solution, run_of(visit.result).job, threads)
                counted.add(solution)
            if free_bytes < 0:
                del self._visits[number:]
                break


def _is_replaced(old: _Visit, new: _Visit) -> bool:
    """Return whether the `old` visit must be forgotten now that there is the `new` one.

    That is so if it has other atoms or settings, or the same place. It is also so if it lies a short step away on
    another basis, since the energy would jump on a return to it.
    """
    before, after = old.job.model, new.job.model
    is_same_place = all(old.job.source[table] == new.job.source[table] for table in ("cell", "atoms"))
    if is_same_place or not old.path.has_settings_of(new.job):
        return True
    is_short_step = is_small_step(before, after) or is_finite_difference(before, after)
    return is_short_step and not old.path.has_basis_of(new.path)


def _held_bytes(solution: Solution, job: Job, threads: int) -> float:
    workload = Workload.of(job, solution.kpoints, threads, 1)
    return footprint(solution.basis.model, solution.recipe, workload, solution.eigenvalues.shape[1], True).held
