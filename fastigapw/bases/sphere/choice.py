"""Spheres for the errors aimed at, from rough models of each error.

They make only the first guess. The estimate then measures the truth and tightens the aims, so only their slopes need
to be right. `python -m perf.refit spheres` measures the errors and fits the numbers again.
"""

import math
from functools import partial

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.bases.layout import (
    HIGHEST_DEGREE,
    check_overlap,
    check_thinnest_element,
    cutoff_reaching,
    grading_for,
    largest_widths,
    layer_counts,
    separations,
    useful_widths,
)
from fastigapw.bases.recipe import Demand
from fastigapw.bases.sphere.recipe import SphereRecipe
from fastigapw.errors import InputError
from fastigapw.model.model import Model
from fastigapw.settings import BasisSettings

_FILL = 0.98  # the share of the gap between two nuclei that their spheres take
_PACKING = 0.2  # the most of the cell that they fill if levels are measured, as excited states need many harmonics
_LIGHTEST, _CALCIUM = 1.5, 20  # charges: the least that the models take, and the last without a d shell

# The waves' error falls exponentially with k·R. It is less for light atoms, small spheres and spheres far apart.
_WAVE_ERROR, _AT_REACH, _DIGITS_PER_REACH, _LEAST_REACH = 3e-4, 7.0, 0.75, 5.0
_WAVE_CHARGE, _WAVE_D_SHELL = 6.0, 35.0  # it grows as Z² up to this charge, and by this factor with a d shell
_SMALL_RADIUS, _SMALL_RADIUS_POWER = 0.7, 1.5
_CLOSENESS_POWER, _MOST_GAIN_FROM_ROOM = 8, 0.1

# The radial error is Z² times this at the degree, grading and Z·R below. It grows as a power of Z·R within a range.
_RADIAL_ERROR, _AT_DEGREE, _AT_GRADING, _AT_SIZE = 1e-7, 6, 0.7, 30.0
_SIZE_POWER, _SIZE_RANGE, _GAIN_PER_DEGREE = 2.3, (8, 100), 0.17
_RADIAL_SHARE = 0.15  # of the patches' aim
_DEGREE_PER_DIGIT, _DEGREE_OFFSET, _LOWEST_DEGREE = 0.8, 2.3, 4  # the degree that needs the fewest functions
_INNER_BREAK, _INNER_ERROR, _INNER_POWER = 2.0, 2e-6, 0.15  # Z·r of the first break, which moves in below that error

# The angular error at the lowest lmax, for charges from the one below on. Each further l divides it.
_ANGULAR_ERROR, _ANGULAR_CHARGE, _ANGULAR_D_SHELL, _GAIN_PER_L = 2e-3, 5.0, 5.0, 4.5
_LOWEST_LMAX, _HIGHEST_LMAX = 3, 16


def is_fixed(given: BasisSettings) -> bool:
    return None not in (given.cutoff, given.degree, given.half_width, given.layers, given.lmax)


def keeps_symmetry(model: Model, given: BasisSettings) -> bool:
    """Equal atoms must have equal spheres."""
    sizes = [own for own in (given.half_width, given.layers) if own is not None]
    return len(set(zip(model.charges, *sizes, strict=True))) == len(set(model.charges))


def choose(model: Model, given: BasisSettings, demand: Demand) -> SphereRecipe:
    if model.cell.dimension == 2:
        raise InputError("basis.patch: spheres need a 3D cell; in 2D use box")
    distances = separations(model.cell, model.cell.wrap(model.positions), 2)
    radii = np.array(given.half_width) if given.half_width else _radii(model, given, distances, demand)
    check_overlap(radii, distances)
    error = demand.aim.patches
    degree = round(_DEGREE_OFFSET - _DEGREE_PER_DIGIT * math.log10(error))
    degree = given.degree or int(np.clip(degree, _LOWEST_DEGREE, HIGHEST_DEGREE))
    grading = given.grading or grading_for(
        _RADIAL_SHARE * error / _radial_error(model, radii, degree), _AT_GRADING, degree
    )
    if given.layers:
        check_thinnest_element("layers", grading ** max(given.layers))
    return SphereRecipe(
        precision=demand.aim.precision,
        cutoff=given.cutoff or _cutoff(model, radii, distances, demand),
        degree=degree,
        half_width=tuple(radii.tolist()),
        layers=given.layers or layer_counts(_inner_breaks(model, error), radii, grading),
        grading=grading,
        lmax=_lmax(model, error) if given.lmax is None else given.lmax,
    )


def _radii(model: Model, given: BasisSettings, distances: Reals, demand: Demand) -> Reals:
    radii = largest_widths(distances, model.charges, _FILL)
    if demand.measures_levels:
        packing = 4 * np.pi / 3 * (radii**3).sum() / model.cell.volume
        radii *= min(1.0, _PACKING / packing) ** (1 / 3)
    return useful_widths(model.cell, given, radii, partial(_reach, model, 1.0))


def _has_d_shell(model: Model) -> bool:
    """It reaches the sphere's surface with more structure than s and p shells do."""
    return model.has_electrons and model.charges.max() > _CALCIUM


def _reach(model: Model, radius: float, error: float) -> float:
    """The k·R at which the waves leave this error."""
    lightness = min(1, max(model.charges.max(), _LIGHTEST) / _WAVE_CHARGE) ** 2
    smallness = min(1.0, radius / _SMALL_RADIUS) ** _SMALL_RADIUS_POWER
    known = _WAVE_ERROR * lightness * (_WAVE_D_SHELL if _has_d_shell(model) else 1) * smallness
    return max(_LEAST_REACH, _AT_REACH + math.log10(known / error) / _DIGITS_PER_REACH)


def _cutoff(model: Model, radii: Reals, distances: Reals, demand: Demand) -> float:
    closeness = ((radii[:, None] + radii) / distances).max() / _FILL
    allowed = demand.aim.waves / np.clip(closeness**_CLOSENESS_POWER, _MOST_GAIN_FROM_ROOM, 1)
    return cutoff_reaching(_reach(model, radii.min(), allowed) / radii.min(), model, demand.states)


def _radial_error(model: Model, radii: Reals, degree: int) -> float:
    charges = np.maximum(model.charges, _LIGHTEST)
    growth = (np.clip(charges * radii, *_SIZE_RANGE) / _AT_SIZE) ** _SIZE_POWER
    return float(_RADIAL_ERROR * (charges**2 * growth).max() * _GAIN_PER_DEGREE ** (degree - _AT_DEGREE))


def _inner_breaks(model: Model, error: float) -> Reals:
    sharpest = np.maximum(model.charges, max(_LIGHTEST, model.truncation.alpha if model.truncation else 0))
    return np.asarray(_INNER_BREAK * min(1.0, error / _INNER_ERROR) ** _INNER_POWER / sharpest, float)


def _lmax(model: Model, error: float) -> int:
    lightness = min(1, max(model.charges.max(), _LIGHTEST) / _ANGULAR_CHARGE) ** 2
    known = _ANGULAR_ERROR * lightness * (_ANGULAR_D_SHELL if _has_d_shell(model) else 1)
    further = math.ceil(math.log(known / error) / math.log(_GAIN_PER_L))
    return int(np.clip(_LOWEST_LMAX + further, _LOWEST_LMAX, _HIGHEST_LMAX))
