"""The density of states, with each level broadened into a Gaussian."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fastigapw.accuracy.planning import kpoints_of
from fastigapw.arrays import Reals
from fastigapw.driver import checked
from fastigapw.io.figures import new_figure, save_figure, set_title
from fastigapw.io.files import PathLike
from fastigapw.io.input import kpoint_settings
from fastigapw.io.schema import KEYS
from fastigapw.io.values import positive
from fastigapw.properties.bands import default_band_count, levels_at
from fastigapw.properties.levels import EnergyAxis
from fastigapw.result import Result, run_of
from fastigapw.scf.occupations import occupy
from fastigapw.scf.solution import filling_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STEPS_PER_WIDTH, _WIDTHS = 4, 7


@dataclass(frozen=True, eq=False)
class DensityOfStates:
    """States per hartree and cell, with both spins if the model has electrons. `occupied` integrates to their number.

    `energies` leave out the empty stretches between core levels, so integrate with the trapezoidal rule.
    """

    energies: Reals
    total: Reals
    occupied: Reals
    fermi_level: float | None
    _axis: EnergyAxis
    _window: tuple[float, float]

    def to_dict(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name).tolist() for name in ("energies", "total", "occupied")}
        return {**arrays, "fermi_level": self.fermi_level}

    def plot(self, path: PathLike | None = None, title: str = "") -> Figure:
        figure = new_figure()
        axes, energies = figure.add_subplot(), self._axis(self.energies)
        axes.plot(energies, self.total / self._axis.scale, color="C0", label="all states")
        axes.fill_between(energies, self.occupied / self._axis.scale, color="C0", alpha=0.3, label="occupied")
        shown = self.total[(energies >= self._window[0]) & (energies <= self._window[1])]
        unit = "Ha" if self._axis.scale == 1 else "eV"
        axes.set(xlabel=self._axis.label, ylabel=f"States per {unit} and cell", xlim=self._window)
        axes.set_ylim(0, 1.2 * shown.max() / self._axis.scale)
        axes.legend(ncols=2, loc="upper center")
        set_title(figure, title)
        return save_figure(figure, path)


def density_of_states(
    result: Result, *, width: float = 0.01, grid: int | list[int] | None = None, threads: int | None = None
) -> DensityOfStates:
    """`width` is the Gaussians' standard deviation, in hartree. `grid` is a finer k-grid, solved at fixed density."""
    width, job = positive(1e3)(width, "width"), run_of(checked(result)).job
    levels, weights, occupations = result.eigenvalues[0], result.weights, run_of(result).solution.occupations
    if grid is not None:
        fine = kpoint_settings({"grid": KEYS["kpoints"]["grid"].read(grid, "grid")}, job.model.cell)
        # The density has the crystal's full symmetry only if its own k-points had it, as Γ-centred cubes of them do.
        own = job.kpoints
        is_symmetric = (
            own.symmetry
            and own.points is None
            and len(set(run_of(result).solution.kpoints.grid or ())) <= 1
            and not any(own.shift or ())
        )
        kpoints = kpoints_of(replace(job, kpoints=replace(fine, symmetry=is_symmetric)))
        levels, weights = levels_at(result, kpoints.fractional, default_band_count(result), threads), kpoints.weights
        if occupations is not None:
            occupations = occupy(levels, weights, job.model.electrons, job.model.smearing)

    step, reach = width / _STEPS_PER_WIDTH, _STEPS_PER_WIDTH * _WIDTHS
    near = np.rint(levels / step).astype(np.int64)[..., None] + np.arange(-reach, reach + 1)
    slots, where = np.unique(near, return_inverse=True)
    shapes = np.exp(-0.5 * ((near * step - levels[..., None]) / width) ** 2) / (width * np.sqrt(2 * np.pi))
    shapes[..., [0, -1]] = 0  # so that the gaps in the grid integrate to nothing
    total, occupied = (
        np.bincount(where.ravel(), (shapes * (weights[:, None] * count)[..., None]).ravel()).astype(float)
        for count in (np.full(levels.shape, 1.0 + job.model.has_electrons), filling_of(occupations, levels))
    )
    fermi_level, axis = occupations.fermi_level if occupations else None, EnergyAxis.of(result)
    axis = replace(axis, zero=fermi_level) if fermi_level is not None and axis.scale != 1 else axis
    low, high = axis.window(levels)
    return DensityOfStates(slots * step, total, occupied, fermi_level, axis, (low - 3 * width * axis.scale, high))
