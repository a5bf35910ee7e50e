"""The density of states: in total, for each spin, and projected on each atom and l."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fastigapw.accuracy.sampling import kpoints_of
from fastigapw.arrays import Reals
from fastigapw.driver import checked
from fastigapw.io.figures import new_figure, save_figure, set_title
from fastigapw.io.files import PathLike
from fastigapw.io.input import kpoint_settings
from fastigapw.io.problems import refusal, warn
from fastigapw.io.schema import KEYS
from fastigapw.io.values import positive, real
from fastigapw.model.kpoints import KPoints, KPointSettings, choose_kpoints
from fastigapw.model.model import Model
from fastigapw.properties.broadening import GAUSSIAN_WIDTHS, by_gaussians, by_tetrahedra, energy_step
from fastigapw.properties.channels import COLOURS, SPIN_STYLES, main_channels, site_names
from fastigapw.properties.levels import EnergyAxis
from fastigapw.properties.ranges import GREATEST_HEIGHT, EnergyRange, complete_up_to
from fastigapw.properties.states import (
    ORBITALS,
    Eigenvalues,
    check_projections,
    default_band_count,
    eigenvalues_at,
    most_bands,
    warn_near_the_cutoff,
)
from fastigapw.result import Result, run_of
from fastigapw.runtime.cores import thread_count
from fastigapw.scf.occupations import Occupations, fill_states
from fastigapw.scf.solution import occupation_numbers
from fastigapw.settings import Job

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A picture cuts off the highest 2% of a curve's values where they are more than 3 times the rest.
_SPIKE, _SPIKE_SHARE = 3.0, 0.02
_NEED_A_GRID = "need a model with electrons, and a grid of k-points; give `grid`"
_WIDTH = 0.01  # hartree: the default standard deviation of the Gaussians
# The least widths, in hartree. Gaussians cost the same at any width, and need only stay above the rounding of a core
# level. Tetrahedra fill every step of every band, which is ten million steps for each hartree at their limit.
_LEAST_WIDTH, _LEAST_TETRAHEDRON_WIDTH = 1e-9, 1e-6
_FERMI_SHIFT = 0.01  # hartree: room for a finer grid to raise the Fermi level without a second pass
_TAIL = 5  # this many widths from its centre, a Gaussian has fallen to 4e-6 of its peak


@dataclass(frozen=True, eq=False)
class DensityOfStates:
    """A density of states, in states per hartree and cell. It counts both spins if the model has electrons.

    `total` counts all states, and `occupied` integrates to the number of electrons. The curves end before any band is
    missing from them. `energies` leave out the empty stretches between core levels, so integrate with the trapezoidal
    rule.

    `by_spin` has the shape (spins, energies). `projections` has the shape (atoms, orbitals, energies) and is the part
    in the muffin-tin spheres. `outside` is the interstitial part, and together they sum to `total`. With spin, those
    two have the spin as a further first axis, and sum to `by_spin`.
    """

    energies: Reals
    total: Reals
    occupied: Reals
    fermi_level: float | None
    _axis: EnergyAxis
    _window: tuple[float, float]  # the picture's lowest and highest energy, in the units of `_axis`
    by_spin: Reals | None = None
    projections: Reals | None = None
    outside: Reals | None = None
    _occupied_by_spin: Reals | None = None
    _sites: tuple[str, ...] = ()  # each atom's name in the picture; empty without projections
    _inputs: tuple[str, ...] = ()  # the run's input files, which a picture must not overwrite

    def to_dict(self) -> dict[str, Any]:
        names = ("energies", "total", "occupied", "by_spin", "projections", "outside")
        arrays = {name: array.tolist() for name in names if (array := getattr(self, name)) is not None}
        return arrays | {"fermi_level": self.fermi_level} | ({"orbitals": ORBITALS} if self._sites else {})

    def plot(self, path: PathLike | None = None, title: str = "") -> Figure:
        """Draw the curves, with spin down below the axis. Save the picture if a `path` is given, and return it."""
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
            channels, signs = main_channels(self._sites, projections, is_shown), [1, -1][: len(totals)]
            for (name, curves), colour in zip(channels.items(), COLOURS, strict=False):
                lines = axes.plot(energies, curves.T * signs / self._axis.scale, color=colour, linewidth=1.1)
                lines[0].set_label(name)
        self._label(axes, totals[:, is_shown])
        figure.legend(ncols=4, loc="outside lower center", frameon=False)
        set_title(figure, title)
        return save_figure(figure, path, inputs=self._inputs)

    def _label(self, axes: Axes, shown: Reals) -> None:
        """Set the limits and the labels of the axes. `shown` holds the totals, with the shape (spins, energies)."""
        unit = "Ha" if self._axis.scale == 1 else "eV"
        heights = shown[shown > 1e-3 * shown.max(initial=0)]  # none if the window lies in a gap
        top = 1.08 * min(heights.max(), _SPIKE * np.quantile(heights, 1 - _SPIKE_SHARE)) if len(heights) else 1.0
        axes.set(xlabel=self._axis.label, ylabel=f"States per {unit} and cell", xlim=self._window)
        axes.set_ylim(-top * (len(shown) - 1), top)
        if self.fermi_level is not None:
            axes.axvline(float(self._axis(np.array(self.fermi_level))), color="0.4", linestyle="--", linewidth=0.8)
        if len(shown) == 2:
            axes.axhline(0, color="black", linewidth=0.6)
            axes.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
            for (name, _), height in zip(SPIN_STYLES, (0.95, 0.05), strict=True):
                axes.text(0.98, height, name, transform=axes.transAxes, ha="right", va="center")


def _kpoints(result: Result, fine: KPointSettings | None) -> KPoints:
    """Return the k-points of the `fine` grid, or else the run's, with the symmetry that a checkpoint does not keep."""
    job, solved = run_of(result).job, run_of(result).solution.kpoints
    run_kpoints = kpoints_of(replace(job, kpoints=replace(job.kpoints, grid=solved.grid, tolerance=None)))
    if fine is None:
        return run_kpoints
    # The density has only those of the crystal's operations that its own k-points had.
    return choose_kpoints(job.model.cell, replace(fine, symmetry=job.kpoints.symmetry), run_kpoints.symmetry)


def _state_weights(levels: Eigenvalues, occupied: Reals, kpoints: KPoints) -> Reals:
    """Return the weight of each state in each curve, with the shape (spins, k-points, bands, curves).

    Curve 0 is the total and curve 1 the occupied part. With projections, 2 is the interstitial part, and the rest are
    each l of the first atom, then of the second, and so on.

    `occupied` lies between 0 and 1. An irreducible k-point stands for its whole star, so its projections are averaged
    over equivalent atoms.
    """
    columns = [np.ones(occupied.shape)[..., None], occupied[..., None]]
    if levels.projections is not None and levels.outside is not None:
        projections, symmetry = levels.projections, kpoints.symmetry
        if symmetry is not None:
            images = symmetry.images[symmetry.signs > 0]
            shares = np.array([np.bincount(targets, minlength=len(images.T)) for targets in images.T]) / len(images)
            projections = shares @ projections
        columns += [levels.outside[..., None], projections.reshape(*occupied.shape, -1)]
    return np.concatenate(columns, axis=-1)


def _filled_from_below(curve: Reals, step: float, count: float) -> Reals:
    """Return the part of `curve` that `count` electrons fill, from its lowest energy upwards."""
    return np.clip(count / step - (np.cumsum(curve) - curve), 0, curve)


def _complete_levels(
    result: Result, kpoints: KPoints, wanted: EnergyRange, spread: float, tail: float, projected: bool, threads: int
) -> tuple[Eigenvalues, Occupations | None, float]:
    """Return eigenvalues that are complete to `tail` above the top of the range, their occupations, and that top.

    They are *complete* to an energy if no band below it is missing. The top follows the Fermi level, which the
    eigenvalues themselves decide. So it is first taken from the run, and bands are added until they pass it. If
    `most_bands` stops that, the top is lowered instead. The run's own eigenvalues serve if they are complete, on these
    k-points, and no projections are wanted.

    The curve of one eigenvalue ends `spread` from it, and is negligible beyond `tail`.
    """
    model, levels, run_bands = run_of(result).model, Eigenvalues(result.eigenvalues), result.eigenvalues.shape[2]
    top = wanted.top(model, run_of(result).solution.occupations, levels.energies, spread)
    most = most_bands(result, wanted)
    is_usable = not projected and np.array_equal(kpoints.fractional, result.kpoints)
    while not (is_usable and top + tail <= complete_up_to(levels.energies)):
        count, ceiling = default_band_count(result), top + tail + _FERMI_SHIFT
        levels, is_usable = eigenvalues_at(result, kpoints.fractional, count, threads, projected, ceiling, most), True
        occupations = _occupations(model, levels, kpoints)
        top = wanted.top(model, occupations, levels.energies[..., :run_bands], spread)
        if levels.energies.shape[2] >= most:
            return levels, occupations, _shortened(top, complete_up_to(levels.energies) - tail, occupations, spread)
    warn_near_the_cutoff(result, top, wanted)
    return levels, _occupations(model, levels, kpoints), top


def _shortened(top: float, complete: float, occupations: Occupations | None, spread: float) -> float:
    """Return a lower top for a default range in which the bands are `complete` only so far.

    The new top never cuts off an occupied state. If that keeps it above `complete`, warn that states are missing.
    """
    filled = complete if occupations is None else min(max(occupations.fermi_levels) + spread, top)
    if complete < filled:
        cause = f"the basis has too few states for this broadening, so the total is too low above {complete:.3g} Ha"
        warn("width", f"{cause}; lower width, or lower basis.tolerance")
    return min(top, max(complete, filled))


def _occupations(model: Model, levels: Eigenvalues, kpoints: KPoints) -> Occupations | None:
    return fill_states(model, np.vstack(list(levels.energies)), kpoints.weights) if model.has_electrons else None


def _curves(
    model: Model, levels: Eigenvalues, numbers: Reals, kpoints: KPoints, width: float, tetrahedra: bool
) -> tuple[Reals, Reals]:
    """Return the energies, and the curves of `_state_weights` with the shape (spins, energies, curves).

    `numbers` are the occupation numbers. With tetrahedra they give only the count of electrons in each spin.
    """
    # A band counts twice if it holds electrons of both spins. A full state's occupation number is 2 even with spin.
    capacity = (1 + model.has_electrons) / model.spins
    occupied = numbers.reshape(levels.energies.shape) / (capacity * model.spins)
    weights = capacity * _state_weights(levels, occupied, kpoints)
    if not tetrahedra:
        return by_gaussians(levels.energies, weights, kpoints.weights, width)
    energies, curves = by_tetrahedra(levels.energies, weights, kpoints, model.cell, width)
    for spin_curves, count in zip(curves, weights[..., 1].sum(axis=2) @ kpoints.weights, strict=True):
        spin_curves[:, 1] = _filled_from_below(spin_curves[:, 0], energies[1] - energies[0], count)
    return energies, curves


def _cropped(energies: Reals, curves: Reals, bottom: float | None, top: float, step: float) -> tuple[Reals, Reals]:
    """Crop the curves to the whole steps that cover `bottom` to `top`, with a point at each end even in a gap."""
    first, last = -np.inf if bottom is None else np.floor(bottom / step) * step, np.ceil(top / step) * step
    kept = np.union1d(energies[(energies > first) & (energies < last)], [last] if bottom is None else [first, last])
    return kept, np.apply_along_axis(lambda curve: np.interp(kept, energies, curve), 1, curves)


def check_dos(
    job: Job,
    width: float = _WIDTH,
    grid: int | list[int] | None = None,
    projected: bool = False,
    tetrahedra: bool = False,
    emin: float | None = None,
    emax: float | None = None,
) -> tuple[float, KPointSettings | None, EnergyRange]:
    """Check the options before anything is solved, and return the width, any finer k-grid, and the energy range."""
    model, least = job.model, _LEAST_TETRAHEDRON_WIDTH if tetrahedra else _LEAST_WIDTH
    greatest = GREATEST_HEIGHT / (1 if tetrahedra else GAUSSIAN_WIDTHS) if model.kind == "kohn-sham" else 1e3
    width, fine = real(least, greatest)(positive(np.inf)(width, "width"), "width"), None
    if grid is not None:
        fine = kpoint_settings({"grid": KEYS["kpoints"]["grid"].read(grid, "grid")}, model.cell)
    sampling = fine or job.kpoints
    if tetrahedra and not (model.has_electrons and (sampling.tolerance or max(sampling.grid or (1,)) > 1)):
        raise refusal("tetrahedra", _NEED_A_GRID)
    if projected:
        check_projections(job)
    return width, fine, EnergyRange.checked(model, emin, emax)


def density_of_states(
    result: Result,
    *,
    width: float = _WIDTH,
    grid: int | list[int] | None = None,
    projected: bool = False,
    tetrahedra: bool = False,
    threads: int | None = None,
    emin: float | None = None,
    emax: float | None = None,
) -> DensityOfStates:
    """Return the density of states of a result, and with `projected` its part on each atom and l.

    `width` is the Gaussians' standard deviation, in hartree. `grid` is a finer k-grid, solved at fixed density.
    With `tetrahedra` there is no broadening, and the energies are a tenth of `width` apart.
    The curves run from `emin` to `emax`, in hartree from the Fermi level: by default from the deepest core to 10 eV
    above it. Bands that this needs and the run lacks are solved for.
    """
    run, threads = run_of(checked(result)), thread_count(threads)
    model, (width, fine, wanted) = run.model, check_dos(run.job, width, grid, projected, tetrahedra, emin, emax)
    kpoints = _kpoints(result, fine)
    if tetrahedra and max(kpoints.grid or (1,)) == 1:  # a tolerance may have chosen Γ alone
        raise refusal("tetrahedra", _NEED_A_GRID)
    # The curve of one eigenvalue ends `spread` from it, and is negligible beyond `tail`.
    spread, tail = (width / 5, width / 5) if tetrahedra else (GAUSSIAN_WIDTHS * width, _TAIL * width)

    levels, occupations, top = _complete_levels(result, kpoints, wanted, spread, tail, projected, threads)
    bands, bottom = np.vstack(list(levels.energies)), wanted.bottom(occupations)
    if wanted.emax is None:  # a run with many states of its own has a longer curve
        top = max(top, complete_up_to(levels.energies[..., : default_band_count(result)]) - tail)
    if bottom is not None and bottom >= top:
        raise refusal("emin", "lies above the bands that were solved for; lower it, or give emax")
    energies, curves = _curves(model, levels, occupation_numbers(occupations, bands), kpoints, width, tetrahedra)
    energies, curves = _cropped(energies, curves, bottom, top, energy_step(width, tetrahedra))

    fermi_level, axis = occupations.fermi_level if occupations else None, EnergyAxis.of(result)
    # An axis in eV starts at the Fermi level, which a finer k-grid may have moved from the run's.
    axis = replace(axis, zero=fermi_level) if fermi_level is not None and axis.scale != 1 else axis
    (low, high), (total, occupied, *partials) = axis.window(bands, bottom, top), curves.transpose(2, 0, 1)
    # Without `emin`, leave three widths of room for the lowest Gaussian.
    window = (low - 3 * width * axis.scale * (bottom is None and not tetrahedra), high)
    dos = DensityOfStates(
        energies, total.sum(axis=0), occupied.sum(axis=0), fermi_level, axis, window, _inputs=run.inputs
    )
    if model.spins == 2:
        dos = replace(dos, by_spin=total, _occupied_by_spin=occupied)
    if projected:
        spins = slice(None) if model.spins == 2 else 0
        inside = np.stack(partials[1:], axis=1).reshape(model.spins, -1, len(ORBITALS), len(energies))
        dos = replace(dos, projections=inside[spins], outside=partials[0][spins], _sites=site_names(result))
    return dos
