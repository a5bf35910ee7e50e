"""The density of states: in all, for each spin, and on atoms and l."""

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
from fastigapw.io.problems import refusal
from fastigapw.io.schema import KEYS
from fastigapw.io.values import positive
from fastigapw.model.kpoints import KPoints
from fastigapw.properties.broadening import by_gaussians, by_tetrahedra
from fastigapw.properties.channels import COLOURS, SPIN_STYLES, main_channels, site_names
from fastigapw.properties.levels import EnergyAxis
from fastigapw.properties.states import ORBITALS, Levels, default_band_count, levels_at
from fastigapw.result import Result, run_of
from fastigapw.scf.occupations import fill_states
from fastigapw.scf.solution import filling_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SPIKE, _SPIKE_SHARE = 3.0, 0.02  # the highest share of a curve is cut off if it is so many times the rest


@dataclass(frozen=True, eq=False)
class DensityOfStates:
    """States per hartree and cell, with both spins if the model has electrons. `occupied` integrates to their number.

    `energies` leave out the empty stretches between core levels, so integrate with the trapezoidal rule.
    `by_spin` is [spin, energy]. `projections` is [atom, orbital, energy], and with `outside` sums to `total`.
    With spin those two have it as a first axis, and sum to `by_spin`.
    """

    energies: Reals
    total: Reals
    occupied: Reals
    fermi_level: float | None
    _axis: EnergyAxis
    _window: tuple[float, float]
    by_spin: Reals | None = None
    projections: Reals | None = None
    outside: Reals | None = None
    _occupied_by_spin: Reals | None = None
    _sites: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        names = ("energies", "total", "occupied", "by_spin", "projections", "outside")
        arrays = {name: own.tolist() for name in names if (own := getattr(self, name)) is not None}
        return arrays | {"fermi_level": self.fermi_level} | ({"orbitals": ORBITALS} if self._sites else {})

    def plot(self, path: PathLike | None = None, title: str = "") -> Figure:
        figure = new_figure()
        axes, energies = figure.add_subplot(), self._axis(self.energies)
        is_shown = (energies >= self._window[0]) & (energies <= self._window[1])
        totals = np.atleast_2d(self.total if self.by_spin is None else self.by_spin) / self._axis.scale
        filled = np.atleast_2d(self.occupied if self._occupied_by_spin is None else self._occupied_by_spin)
        for spin, (total, occupied) in enumerate(zip(totals, filled / self._axis.scale, strict=True)):
            sign, colour = 1 - 2 * spin, "0.35" if self._sites else SPIN_STYLES[spin][1]
            labels = ("all states", "occupied") if spin == 0 else (None, None)
            axes.plot(energies, sign * total, color=colour, linewidth=0.7 if self._sites else 1.2, label=labels[0])
            axes.fill_between(energies, sign * occupied, color=colour, alpha=0.2, linewidth=0, label=labels[1])
        if self.projections is not None:
            projections = self.projections.reshape(len(totals), *self.projections.shape[-3:]).transpose(0, 3, 1, 2)
            for (name, curves), colour in zip(
                main_channels(self._sites, projections, is_shown).items(), COLOURS, strict=False
            ):
                lines = axes.plot(
                    energies, curves.T * [1, -1][: len(curves)] / self._axis.scale, color=colour, linewidth=1.1
                )
                lines[0].set_label(name)
        self._frame(axes, totals[:, is_shown])
        figure.legend(ncols=4, loc="outside lower center", frameon=False)
        set_title(figure, title)
        return save_figure(figure, path)

    def _frame(self, axes: Axes, shown: Reals) -> None:
        unit = "Ha" if self._axis.scale == 1 else "eV"
        top = 1.08 * min(shown.max(), _SPIKE * np.quantile(shown[shown > 1e-3 * shown.max()], 1 - _SPIKE_SHARE))
        axes.set(xlabel=self._axis.label, ylabel=f"States per {unit} and cell", xlim=self._window)
        axes.set_ylim(-top * (len(shown) - 1), top)
        if self.fermi_level is not None:
            axes.axvline(float(self._axis(np.array(self.fermi_level))), color="0.4", linestyle="--", linewidth=0.8)
        if len(shown) == 2:
            axes.axhline(0, color="black", linewidth=0.6)
            axes.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
            for (name, _), height in zip(SPIN_STYLES, (0.95, 0.05), strict=True):
                axes.text(0.98, height, name, transform=axes.transAxes, ha="right", va="center")


def _kpoints(result: Result, grid: int | list[int] | None) -> KPoints:
    """The run's own, with the symmetry that a checkpoint does not keep; or those of another grid."""
    job, solved = run_of(result).job, run_of(result).solution.kpoints
    own = job.kpoints
    if grid is None:
        return kpoints_of(replace(job, kpoints=replace(own, grid=solved.grid, tolerance=None)))
    fine = kpoint_settings({"grid": KEYS["kpoints"]["grid"].read(grid, "grid")}, job.model.cell)
    # The density has the crystal's full symmetry only if its own k-points had it, as Γ-centred cubes of them do.
    is_symmetric = own.symmetry and own.points is None and len(set(solved.grid or ())) <= 1 and not any(own.shift or ())
    return kpoints_of(replace(job, kpoints=replace(fine, symmetry=is_symmetric)))


def _weights(levels: Levels, filling: Reals, kpoints: KPoints) -> Reals:
    """Of each state in each curve: all, occupied, then any outside and on atoms. A point stands for its images."""
    columns = [np.ones(filling.shape)[..., None], filling[..., None]]
    if levels.projections is not None and levels.outside is not None:
        projections, symmetry = levels.projections, kpoints.symmetry
        if symmetry is not None:
            images = symmetry.images[symmetry.signs > 0]
            shares = np.array([np.bincount(own, minlength=len(images.T)) for own in images.T]) / len(images)
            projections = shares @ projections
        columns += [levels.outside[..., None], projections.reshape(*filling.shape, -1)]
    return np.concatenate(columns, axis=-1)


def _filled_from_below(curve: Reals, step: float, count: float) -> Reals:
    return np.clip(count / step - (np.cumsum(curve) - curve), 0, curve)


def density_of_states(
    result: Result,
    *,
    width: float = 0.01,
    grid: int | list[int] | None = None,
    projected: bool = False,
    tetrahedra: bool = False,
    threads: int | None = None,
) -> DensityOfStates:
    """`width` is the Gaussians' standard deviation, in hartree. `grid` is a finer k-grid, solved at fixed density.

    With `tetrahedra` there is no broadening, and the energies are a tenth of `width` apart.
    """
    width, model = positive(1e3)(width, "width"), run_of(checked(result)).model
    levels, solves_again = Levels(result.eigenvalues), grid is not None or projected
    kpoints = _kpoints(result, grid) if solves_again or tetrahedra else run_of(result).solution.kpoints
    if tetrahedra and not (model.has_electrons and max(kpoints.grid or (1,)) > 1):
        raise refusal("tetrahedra", "need a model with electrons, and a grid of k-points; give `grid`")
    if solves_again or not np.array_equal(kpoints.fractional, result.kpoints):
        levels = levels_at(result, kpoints.fractional, default_band_count(result), threads, projected)
    rows = levels.energies.reshape(-1, levels.energies.shape[-1])
    occupations = fill_states(model, rows, kpoints.weights) if model.has_electrons else None
    capacity = (1 + model.has_electrons) / model.spins
    weights = capacity * _weights(
        levels, filling_of(occupations, rows).reshape(levels.energies.shape) / (capacity * model.spins), kpoints
    )
    if tetrahedra:
        energies, curves = by_tetrahedra(levels.energies, weights, kpoints, model.cell, width)
        for own, count in zip(curves, weights[..., 1].sum(axis=2) @ kpoints.weights, strict=True):
            own[:, 1] = _filled_from_below(own[:, 0], energies[1] - energies[0], count)
    else:
        energies, curves = by_gaussians(levels.energies, weights, kpoints.weights, width)

    fermi_level, axis = occupations.fermi_level if occupations else None, EnergyAxis.of(result)
    axis = replace(axis, zero=fermi_level) if fermi_level is not None and axis.scale != 1 else axis
    (low, high), (total, occupied, *parts) = axis.window(rows), curves.transpose(2, 0, 1)
    window = (low - 3 * width * axis.scale * (not tetrahedra), high)
    dos = DensityOfStates(energies, total.sum(axis=0), occupied.sum(axis=0), fermi_level, axis, window)
    if model.spins == 2:
        dos = replace(dos, by_spin=total, _occupied_by_spin=occupied)
    if projected:
        spins = slice(None) if model.spins == 2 else 0
        inside = np.stack(parts[1:], axis=1).reshape(model.spins, -1, len(ORBITALS), len(energies))
        dos = replace(dos, projections=inside[spins], outside=parts[0][spins], _sites=site_names(result))
    return dos
