"""A basis for the errors aimed at, keeping every key that the user gave.

The formulas are rough models of each error, and only make the first guess. The error estimate then measures the
truth, and the aims are tightened by the factor that was missed, so only the models' slopes need to be right.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.basis.layout import (
    check_layout,
    check_thinnest_element,
    largest_widths,
    nucleus_offsets,
    patch_centres,
    separations,
)
from fastigapw.errors import InputError
from fastigapw.model.model import Model
from fastigapw.settings import BasisSettings

_FILL = {"box": 0.9, "sphere": 0.98}  # the share of the gap between two nuclei that their patches take
_PACKING = 0.2  # excited states, which only Kohn-Sham does not measure, need many harmonics in tightly packed spheres
_HIGHEST_DEGREE, _HIGHEST_LMAX = 10, 16


@dataclass(frozen=True)
class Aim:
    """The errors wanted of the waves and of the patches, and what integrals and solvers may add."""

    waves: float
    patches: float
    precision: float

    @classmethod
    def at(cls, tolerance: float, dimension: int) -> Aim:
        """The estimate is about twice the error. In 2D waves cost little, so the patches get nearly all of it."""
        if dimension == 2:
            return cls(tolerance / 30, tolerance / (2.3 if tolerance < 2e-5 else 3.5), tolerance / 100)
        return cls(tolerance / 5, tolerance / 5, tolerance / 100)


def patch_shape(model: Model, given: BasisSettings) -> str:
    """Spheres in 3D, unless a key that only boxes have is given."""
    if given.patch == "sphere" and model.cell.dimension == 2:
        raise InputError("basis.patch: spheres need a 3D cell; in 2D use box")
    box_keys = (given.elements, given.knots, given.penalty, given.centres, given.chebyshev)
    wants_box = model.cell.dimension == 2 or given.extension != "erf" or any(key is not None for key in box_keys)
    return given.patch or ("box" if wants_box else "sphere")


def is_fixed(model: Model, given: BasisSettings) -> bool:
    """Whether the user's keys determine the basis, so that no tolerance applies."""
    needed: tuple[object, ...]
    if given.method == "iga":
        needed = (given.degree, given.elements)
    elif given.method == "pw" or not len(patch_centres(model, given)):
        needed = (given.cutoff,)
    elif patch_shape(model, given) == "sphere":
        needed = (given.cutoff, given.degree, given.half_width, given.layers, given.lmax)
    else:
        needed = (given.cutoff, given.degree, given.half_width, given.knots or given.elements)
    return all(key is not None for key in needed)


def solver_precision(model: Model, given: BasisSettings, aim: Aim) -> float:
    """A basis given by hand is usually for a convergence study, where the solvers' errors must not show."""
    return given.precision or ((1e-10 if model.kind == "linear" else 1e-8) if is_fixed(model, given) else aim.precision)


def choose_basis(model: Model, given: BasisSettings, states: int, aim: Aim) -> BasisSettings:
    fixed = is_fixed(model, given)
    settings = replace(given, precision=solver_precision(model, given, aim))
    if given.method == "iga":
        return _periodic_splines(model, settings, states, aim.patches)
    centres = patch_centres(model, given)
    if not len(centres):
        return replace(
            settings,
            cutoff=given.cutoff or _plain_cutoff(model, states, aim.waves * (8 if model.cell.dimension == 2 else 1)),
        )

    shape = patch_shape(model, given)
    distances = separations(model.cell, centres, shape)
    charges = np.pad(model.charges, (0, len(centres) - len(model.charges)))
    if given.half_width is None:
        widths = largest_widths(distances, charges, _FILL[shape])
        if shape == "sphere" and model.kind != "kohn-sham":
            widths *= min(1.0, (_PACKING * model.cell.volume / (4 * np.pi / 3 * (widths**3).sum())) ** (1 / 3))
        if given.cutoff is not None:  # more room would only make the waves nearly dependent
            useful = (
                (_wave_reach(model, shape, 1.0, given.tolerance / 30) + 1)
                * model.cell.length
                / (2 * np.pi * given.cutoff)
            )
            widths = np.minimum(widths, useful)
        settings = replace(settings, half_width=tuple(_rounded(width) for width in widths))
    check_layout(model, settings, centres, distances)
    widths = np.array(settings.half_width)
    if given.cutoff is None:
        clearances = widths.copy()
        clearances[: len(model.charges)] -= np.abs(nucleus_offsets(model, centres)).max(axis=1, initial=0)
        # Spheres with much room between them see smoother states on their surfaces.
        closeness = ((widths[:, None] + widths) / distances).max() / _FILL[shape] if shape == "sphere" else 1.0
        allowed = aim.waves / np.clip(closeness**8, 0.1, 1)
        radius = math.hypot(
            _wave_reach(model, shape, clearances.min(), allowed) / clearances.min(),
            1.2 * _filled_radius(model, states),
        )
        settings = replace(settings, cutoff=_rounded(radius * model.cell.length / (2 * np.pi)))
    settings = replace(settings, patch=shape)
    if shape == "sphere":
        settings = _spheres(model, settings, charges, widths, aim.patches)
    else:
        settings = _boxes(model, settings, charges, widths, aim.patches, fixed)
    if given.knots or given.layers:
        check_thinnest_element(settings)
    return settings


def _rounded(value: float) -> float:
    """Short enough to read, and the same for a rotated or shifted crystal."""
    return float(f"{value:.4g}")


def _filled_radius(model: Model, states: int) -> float:
    """The wave number up to which free particles have this many states. Cores do not count."""
    if model.has_electrons:
        states = max(1, states - int(np.maximum(model.charges - 8, 0).sum() / 2))
    ball = np.pi if model.cell.dimension == 2 else 4 * np.pi / 3
    return float(2 * np.pi / model.cell.length * (states / ball) ** (1 / model.cell.dimension))


def _has_d_shell(model: Model) -> bool:
    """It reaches the sphere's surface with more structure than s and p shells do."""
    return model.has_electrons and model.charges.max() > 20


def _wave_reach(model: Model, shape: str, radius: float, error: float) -> float:
    """k·R, with which the error falls exponentially."""
    charge = float(model.charges.max(initial=1.0))
    if shape == "box":
        return max(4.0, 7 + math.log10(1e-5 * max(charge, 1) / error) / 0.9)
    at_seven = 3e-4 * min(1, max(charge, 1.5) / 6) ** 2 * (35 if _has_d_shell(model) else 1)
    return max(5.0, 7 + math.log10(at_seven * min(1.0, radius / 0.7) ** 1.5 / error) / 0.75)


def _plain_cutoff(model: Model, states: int, error: float) -> float:
    """A cusp gives an error of order k^-d, and a smooth potential one that falls exponentially."""
    dimension, unit = model.cell.dimension, 2 * np.pi / model.cell.length
    cusp = (2 * float((model.charges ** (dimension + 2)).sum()) / error) ** (1 / dimension)
    return _rounded(max(cusp / unit, _filled_radius(model, states) / unit + max(2, -0.8 * math.log10(error))))


def _periodic_splines(model: Model, settings: BasisSettings, states: int, error: float) -> BasisSettings:
    if not model.cell.is_rectangular:
        raise InputError("basis.method: the iga baseline needs a rectangular cell along the axes; use iga-pw or pw")
    dimension, degree = model.cell.dimension, settings.degree or 2
    cusp = (0.4 * float((model.charges ** (dimension + 2)).sum()) / error) ** (1 / dimension)
    smooth = _filled_radius(model, states + 1) * (0.01 / error) ** (0.5 / degree)
    counts = 4 * np.ceil(max(cusp, smooth) * np.abs(model.cell.lattice.diagonal()) / 4 + 1)
    return replace(settings, degree=degree, elements=settings.elements or tuple(int(count) for count in counts))


def _grading(error_ratio: float, reference: float, degree: int) -> float:
    """The ratio of layers at which the error is `error_ratio` times that at the ratio `reference`."""
    ratio = reference ** (error_ratio ** (1 / (2 * degree + 1)))
    return math.ceil(100 * min(max(ratio, 0.35), 0.93)) / 100


def _layer_counts(inner: Reals, outer: Reals, grading: float) -> tuple[int, ...]:
    return tuple(int(count) for count in np.clip(np.ceil(np.log(inner / outer) / math.log(grading)), 1, 100))


def _spheres(model: Model, settings: BasisSettings, charges: Reals, radii: Reals, error: float) -> BasisSettings:
    digits, scale = -math.log10(error), np.maximum(charges, 1.5)
    degree = settings.degree or int(np.clip(round(0.8 * digits + 2.3), 4, _HIGHEST_DEGREE))
    radial = float((1e-7 * scale**2 * (np.clip(scale * radii, 8, 100) / 30) ** 2.3).max()) * 0.17 ** (degree - 6)
    grading = settings.grading or _grading(0.15 * error / radial, 0.7, degree)
    sharpest = np.maximum(scale, model.truncation.alpha if model.truncation else 0)
    inner = 2 * min(1.0, (error / 2e-6) ** 0.15) / sharpest
    angular = 2e-3 * min(1, float(scale.max()) / 5) ** 2 * (5 if _has_d_shell(model) else 1)
    lmax = int(np.clip(math.ceil(3 + math.log(angular / error) / math.log(4.5)), 3, _HIGHEST_LMAX))
    return replace(
        settings,
        degree=degree,
        grading=grading,
        layers=settings.layers or _layer_counts(inner, radii, grading),
        lmax=lmax if settings.lmax is None else settings.lmax,
    )


def _boxes(
    model: Model, settings: BasisSettings, charges: Reals, widths: Reals, error: float, fixed: bool
) -> BasisSettings:
    dimension, scale = model.cell.dimension, np.maximum(charges, 1.0)
    if settings.extension != "erf":
        # The paper's own numbers at its R = 0.2 and L = 4, scaled with the blend's width.
        edge = float(np.linalg.norm(model.cell.reduced, axis=1).max())
        least = math.ceil(4.2 * (settings.cutoff or 0) * edge / model.cell.length) + 2
        grid = max(least, round((12.8 if dimension == 2 else 15) * edge / widths.min()))
        nodes = (settings.chebyshev or (48 if dimension == 2 else 80)) if settings.extension == "blend" else None
        settings = replace(settings, fft_grid=settings.fft_grid or grid, chebyshev=nodes)
    allowed = error / float((scale**2 * (np.clip(scale * widths, 1.2, 12) / 6.8) ** 1.8).max()) * (dimension - 1) ** 3
    degree = settings.degree or int(np.clip(round(1.6 - 0.6 * math.log10(allowed)), 2, _HIGHEST_DEGREE))
    if settings.knots is not None:
        return replace(settings, degree=degree)
    if fixed:
        layers = settings.layers or (0,) * len(widths)
        return replace(settings, layers=layers, grading=settings.grading or 0.5)
    grading = settings.grading or max(_grading(0.5 * allowed / (1e-5 * 0.31 ** (degree - 4)), 0.6, degree), 0.47)
    # The outer elements must follow the smooth states too, and an empty box has no others.
    smooth = 2 * np.ceil(widths * 2 * np.pi / model.cell.length * (1e-5 / error) ** (0.5 / degree) / 1.2)
    counts = np.where(charges >= 0.5, 2, np.minimum(smooth + 2, 64))
    elements = settings.elements or tuple(int(count) for count in counts)
    own = np.maximum(charges, 0.1)
    inner = (0.5 * error * degree**2 / own**2) ** (1 / dimension) / own
    layers = settings.layers or _layer_counts(np.minimum(inner, widths / 10), 2 * widths / elements, grading)
    return replace(settings, degree=degree, elements=elements, layers=layers, grading=grading)
