"""Where the patches lie, and how large they may be. Boxes are measured in the maximum norm."""

from __future__ import annotations

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.errors import InputError
from fastigapw.model.cell import Cell
from fastigapw.model.model import Model
from fastigapw.settings import BasisSettings

_LEAST_CLEARANCE = 0.2  # between a nucleus and the nearest face of its box, in half-widths
_THINNEST = 1e-7
_WIDEST_RATIO = 1.25  # the smallest patch sets the cutoff, and much larger ones make the waves nearly dependent


def patch_centres(model: Model, settings: BasisSettings) -> Reals:
    if settings.method == "pw":
        return np.empty((0, model.cell.dimension))
    if settings.centres is None:
        return model.cell.wrap(model.positions)
    return model.cell.wrap(np.array(settings.centres, float).reshape(-1, model.cell.dimension))


def nucleus_offsets(model: Model, centres: Reals) -> Reals:
    """Where each nucleus lies in its own patch."""
    return model.cell.nearest_image(model.positions - centres[: len(model.positions)])


def separations(cell: Cell, centres: Reals, shape: str) -> Reals:
    """The least distance between each two centres, or between one and its own images.

    Those above the shortest lattice vector may come out too large, but no two patches can reach that far.
    """
    shortest = float(np.linalg.norm(cell.reduced, axis=1).min())
    shifts = cell.translations(1.01 * shortest * (np.sqrt(cell.dimension) if shape == "box" else 1))
    distances = np.empty((len(centres), len(centres)))
    for row, centre in enumerate(centres):
        offsets = cell.wrap(centres - centre)[:, None] + shifts
        lengths = np.abs(offsets).max(axis=2) if shape == "box" else np.sqrt((offsets**2).sum(axis=2))
        lengths[row, ~shifts.any(axis=1)] = np.inf
        distances[row] = lengths.min(axis=1)
    return distances


def largest_widths(distances: Reals, species: Reals, fill: float) -> Reals:
    """Half-widths that take the share `fill` of the room between neighbours; one species has one size."""
    widths = np.zeros(len(distances))
    groups = [species == kind for kind in np.unique(species)]
    while groups:
        rooms = [np.where(widths > 0, fill * distances[g] - widths, fill * distances[g] / 2).min() for g in groups]
        widths[groups.pop(int(np.argmin(rooms)))] = min(rooms)
    return np.minimum(widths, _WIDEST_RATIO * widths.min(initial=np.inf))


def check_layout(model: Model, settings: BasisSettings, centres: Reals, distances: Reals) -> None:
    widths = np.array(settings.half_width, float)
    first, second = np.nonzero(np.triu(widths[:, None] + widths >= distances * (1 - 1e-12)))
    if len(first):
        a, b = first[0], second[0]
        what = f"patch {a} overlaps its own image" if a == b else f"patches {a} and {b} overlap"
        raise InputError(f"basis.half_width: {what}; a common half-width must be below {distances.min() / 2:.6g} bohr")
    for atom, offset in enumerate(nucleus_offsets(model, centres)):
        if np.abs(offset).max() > (1 - _LEAST_CLEARANCE) * widths[atom]:
            raise InputError(
                f"basis.centres: atom {atom} lies {np.abs(offset).max():.6g} bohr from the centre of its box; "
                f"it must be within {1 - _LEAST_CLEARANCE:g} of the half-width {widths[atom]:.6g}"
            )


def check_thinnest_element(settings: BasisSettings) -> None:
    """Rounding adds about 3e-15 over this share to an eigenvalue."""
    if settings.knots is not None:
        key, share = "knots", 2 * np.diff(np.unique([0.0, *settings.knots, 1.0])).min()
    else:
        key, share = (
            "layers",
            (np.power(settings.grading or 1, settings.layers or 0) * 2 / (settings.elements or 2)).min(),
        )
    if share < _THINNEST:
        raise InputError(
            f"basis.{key}: the thinnest element is {share:.0e} of the half-width, and below {_THINNEST:g} rounding "
            "spoils the result"
        )
