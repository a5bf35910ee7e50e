"""What a run returns."""

from __future__ import annotations

import copy
import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastigapw.accuracy.refinement import Outcome
from fastigapw.arrays import Array, Reals
from fastigapw.bases.recipe import Recipe
from fastigapw.errors import InputError
from fastigapw.io.checkpoint import state_arrays, write_checkpoint
from fastigapw.io.description import describe_structure
from fastigapw.io.files import PathLike, check_writable
from fastigapw.model.model import Model
from fastigapw.scf.evaluation import density_at, potential_at, states_at
from fastigapw.scf.solution import Solution
from fastigapw.settings import PER_PATCH, Job


@dataclass(frozen=True, eq=False)
class Run:
    """What lies behind a result. The package's own front ends read it through `run_of`; users do not."""

    job: Job
    outcome: Outcome

    @property
    def model(self) -> Model:
        return self.job.model

    @property
    def solution(self) -> Solution:
        return self.outcome.solution


def run_of(result: Result) -> Run:
    return result._run


class Result:
    """Everything is in hartree and bohr. `to_dict` gives the numbers as plain data."""

    def __init__(self, job: Job, outcome: Outcome, timings: dict[str, float]) -> None:
        self._run = Run(job, outcome)
        solution, occupations = outcome.solution, outcome.solution.occupations
        self.eigenvalues: Reals = solution.eigenvalues[None].copy()
        self.kpoints: Reals = solution.kpoints.fractional.copy()
        self.weights: Reals = solution.kpoints.weights.copy()
        self.energy: float | None = solution.energy
        self.error_estimate: float | None = outcome.estimate.total if outcome.estimate else None
        self.kpoint_error_estimate: float | None = outcome.kpoint_error
        self.converged: bool = outcome.failure is None
        self.occupations: Reals | None = occupations.filling[None].copy() if occupations else None
        self.fermi_level: float | None = occupations.fermi_level if occupations else None
        self.band_gap: float | None = occupations.band_gap if occupations else None
        self.basis: dict[str, Any] = basis_table(solution.recipe)
        self.timings: dict[str, float] = timings
        self.structure: dict[str, Any] = copy.deepcopy(describe_structure(job.model))

    def __repr__(self) -> str:
        return (
            f"Result(converged={self.converged}, energy={self.energy}, error_estimate={self.error_estimate}, "
            f"eigenvalues of shape {self.eigenvalues.shape})"
        )

    def to_dict(self) -> dict[str, Any]:
        """The object that `fastigapw run --json` prints."""
        outcome, solution, estimate = self._run.outcome, self._run.solution, self._run.outcome.estimate
        grid = solution.kpoints.grid
        waves, total = solution.unknowns
        table = {
            "structure": self.structure,
            "eigenvalues": self.eigenvalues.tolist(),
            "kpoints": self.kpoints.tolist(),
            "weights": self.weights.tolist(),
            "energy": self.energy,
            "energy_parts": solution.energy_parts,
            "fermi_level": self.fermi_level,
            "occupations": None if self.occupations is None else self.occupations.tolist(),
            "band_gap": self.band_gap,
            "error_estimate": self.error_estimate,
            "error_parts": estimate and {"patches": estimate.patches, "plane_waves": estimate.plane_waves},
            "error_by_species": estimate and estimate.by_species,
            "kpoint_error_estimate": self.kpoint_error_estimate,
            "kpoint_grid": grid and list(grid),
            "converged": self.converged,
            "unknowns": {"plane_waves": waves, "patches": total - waves, "total": total},
            "iterations": {"eigensolver": outcome.eigensolver_steps, "scf": len(outcome.history)},
            "history": outcome.history,
            "basis": self.basis,
            "timings": self.timings,
        }
        return copy.deepcopy(table)

    def save(self, path: PathLike) -> None:
        """Write a checkpoint, which `fastigapw.load` opens and `restart=` starts from."""
        check_writable(path, "output")
        write_checkpoint(path, self._run.job, self._run.outcome, self.to_dict(), state_arrays(self._run.solution))

    def states(self, points: ArrayLike, kpoint: int = 0) -> Array:
        """The normalised Bloch functions of one k-point at Cartesian `points`, with the state on a new last axis."""
        flat, shape = self._points(points)
        return states_at(self._run.solution, flat, kpoint).reshape(*shape, self.eigenvalues.shape[2])

    def density(self, points: ArrayLike) -> Reals:
        """The density at Cartesian `points`. For a linear model it is that of the lowest state."""
        flat, shape = self._points(points)
        return density_at(self._run.solution, flat).reshape(shape)

    def potential(self, points: ArrayLike, part: str = "total") -> Reals:
        """The potential at Cartesian `points`: "total", "external", or one of the model's energy terms."""
        flat, shape = self._points(points)
        return potential_at(self._run.solution, flat, part).reshape(shape)

    def _points(self, points: ArrayLike) -> tuple[Reals, tuple[int, ...]]:
        array, dimension = np.asarray(points, float), self._run.model.cell.dimension
        if array.shape[-1:] != (dimension,) or not np.isfinite(array).all():
            raise InputError(f"points: must be finite, with {dimension} coordinates on the last axis of the array")
        return array.reshape(-1, dimension), array.shape[:-1]


def basis_table(recipe: Recipe) -> dict[str, Any]:
    """The `[basis]` table that fixes this basis. A list whose entries are all the same becomes one number."""
    table: dict[str, Any] = {}
    for key, value in dataclasses.asdict(recipe.as_given()).items():
        if value is None or key in ("tolerance", "estimate") or (key, value) == ("extension", "erf"):
            continue
        if key in PER_PATCH and len(set(value)) == 1:
            table[key] = value[0]
        else:
            table[key] = np.array(value).tolist() if isinstance(value, tuple) else value
    return table
