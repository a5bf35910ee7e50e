"""Levels at any k-points in the potential of a converged density, and band structures."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from ase.cell import Cell as AseCell
from ase.units import Bohr, Hartree

from fastigapw.arrays import Reals
from fastigapw.driver import checked
from fastigapw.errors import ConvergenceError
from fastigapw.io.figures import new_figure, save_figure, set_title
from fastigapw.io.files import PathLike
from fastigapw.io.problems import refusal
from fastigapw.io.schema import KEYS
from fastigapw.io.values import whole
from fastigapw.model.kpoints import KPoints
from fastigapw.properties.levels import EnergyAxis
from fastigapw.result import Result, run_of
from fastigapw.runtime.mpi import Ranks
from fastigapw.runtime.parallel import thread_count, working_team
from fastigapw.scf.loop import TIGHT_SLACK, solve_at_fixed_density
from fastigapw.scf.solution import Problem, Start

if TYPE_CHECKING:
    from ase.dft.kpoints import BandPath
    from ase.spectrum.band_structure import BandStructure
    from matplotlib.figure import Figure


def default_band_count(result: Result) -> int:
    model, solved = run_of(result).model, int(result.eigenvalues.shape[2])
    return solved + 1 + min(len(model.charges), 8) if model.has_electrons else solved


def levels_at(result: Result, points: Reals, bands: int, threads: int | None) -> Reals:
    """On the result's basis, at fractional k-points. The shape is (points, bands)."""
    run = run_of(checked(result))
    job, solution = run.job, run.solution
    bands = KEYS["solver"]["states"].read(bands, "bands")
    if job.model.has_electrons and 2 * bands < job.model.electrons:
        raise refusal("bands", f"{bands} cannot hold {job.model.electrons:g} electrons; the cores count too")
    job = replace(job, solver=replace(job.solver, states=bands))
    kpoints = KPoints(
        points, points @ job.model.cell.reciprocal, np.full(len(points), 1 / len(points)), solution.kpoints.symmetry
    )
    with working_team(thread_count(threads), len(points), 0, Ranks()) as team:
        problem = Problem(job, kpoints, solution.discretisation.maker, team)
        found = solve_at_fixed_density(
            problem, solution.recipe, Start(solution.basis, solution.density, {}), TIGHT_SLACK
        )
    if found.failure:
        raise ConvergenceError(f"at fixed density, {found.failure}", result)
    return found.eigenvalues


@dataclass(frozen=True, eq=False)
class Bands:
    """`energies` has the shape (k-points, bands), in hartree. `path` is ASE's, with its cell in Å."""

    path: BandPath
    energies: Reals
    fermi_level: float | None
    _axis: EnergyAxis

    def to_ase(self) -> BandStructure:
        """In eV."""
        from ase.spectrum.band_structure import BandStructure

        return BandStructure(self.path, self.energies[None] * Hartree, (self.fermi_level or 0.0) * Hartree)

    def to_dict(self) -> dict[str, Any]:
        distances, places, labels = self.path.get_linear_kpoint_axis()
        return {
            "path": self.path.path,
            "kpoints": self.path.kpts.tolist(),
            "distances": (distances * Bohr).tolist(),
            "labels": [[label, float(place * Bohr)] for label, place in zip(labels, places, strict=True)],
            "energies": self.energies.tolist(),
            "fermi_level": self.fermi_level,
        }

    def plot(self, path: PathLike | None = None, title: str = "") -> Figure:
        figure = new_figure()
        axes = figure.add_subplot()
        distances, places, labels = self.path.get_linear_kpoint_axis()
        for piece in np.split(np.arange(len(distances)), np.flatnonzero(np.diff(distances) == 0) + 1):
            axes.plot(distances[piece], self._axis(self.energies[piece]), color="C0", linewidth=1.2)
        ticks: dict[float, list[str]] = {}
        for place, label in zip(places, labels, strict=True):
            ticks.setdefault(float(place), []).append("Γ" if label == "G" else label)
        axes.set_xticks(list(ticks), ["|".join(dict.fromkeys(names)) for names in ticks.values()], parse_math=False)
        axes.grid(axis="x", color="0.8")
        if self.fermi_level is not None:
            axes.axhline(float(self._axis(np.array(self.fermi_level))), color="0.4", linestyle="--", linewidth=0.8)
        axes.set(ylabel=self._axis.label, ylim=self._axis.window(self.energies))
        axes.margins(x=0)
        set_title(figure, title)
        return save_figure(figure, path)


def band_path(lattice: Reals, path: str | BandPath | None, points: int) -> BandPath:
    if path is not None and not isinstance(path, str):
        return path
    dimension = len(lattice)
    cell = AseCell(np.pad(lattice * Bohr, (0, 3 - dimension)))
    standard = cell.bandpath(npoints=0, pbc=np.arange(3) < dimension)
    letters, points = (path or standard.path).replace("Γ", "G"), whole(2, 10**5)(points, "points")
    try:
        route = standard.interpolate(letters, npoints=points)
        # ASE takes two special points with none between them for a break in the path, so short legs need more points.
        for _ in range(20):
            if (np.diff(route.get_linear_kpoint_axis()[0]) == 0).sum() <= letters.count(","):
                return route
            points += 1 + points // 4
            route = standard.interpolate(letters, npoints=points)
    except (KeyError, IndexError, ValueError):
        pass
    raise refusal("path", f"{path!r} must join points from {', '.join(standard.special_points)}, each unlike the last")


def band_structure(
    result: Result,
    path: str | BandPath | None = None,
    *,
    points: int = 80,
    bands: int | None = None,
    threads: int | None = None,
) -> Bands:
    """At fixed density, along ASE's standard path, one like "GXWL,KG", or a BandPath. `bands` counts the cores too."""
    route = band_path(run_of(result).model.cell.lattice, path, points)
    count = default_band_count(result) if bands is None else bands
    energies = levels_at(result, route.kpts[:, : result.kpoints.shape[1]], count, threads)
    return Bands(route, energies, result.fermi_level, EnergyAxis.of(result))
