"""The kinds of step between two geometries, which decide how much the second may reuse from the first."""

import numpy as np

from fastigapw.io.problems import refusal
from fastigapw.model.elements import BOHR, contact_radius, symbol_of
from fastigapw.model.model import Model
from fastigapw.model.symmetry import find_symmetry
from fastigapw.moving.extrapolation import change_between

# Each of these three pairs is the largest move of an atom, in bohr, and the largest component of the strain.
_NEAR = 0.5, 0.1  # up to these, the last density is a better start than free atoms
_SMALL = 0.2, 0.005  # up to these, a step is one of a relaxation or of dynamics
_PROBING = 0.25, 0.02  # up to these, a step may be a finite difference, of twice 0.06 Å or twice 1%
_PROBED_ATOMS = 2  # the most atoms that move between two finite differences: one goes back and another is displaced
_STILL = 1e-8  # a move in bohr, or a strain, below this counts as none
_DISPLACEMENT = 0.06  # bohr: with this precision, spglib finds the symmetry from before a displacement of 0.015 Å
_COLLISION = 0.5  # two atoms collide if they are nearer than this share of the sum of their contact radii


def _is_within(old: Model, new: Model, limits: tuple[float, float]) -> bool:
    """Return whether the nuclei are the same, and their moves and the strain are below the two `limits`."""
    if not np.array_equal(old.charges, new.charges):
        return False
    moves, strain = change_between(old, new)
    return bool(np.linalg.norm(moves, axis=1).max() < limits[0] and np.abs(strain).max() < limits[1])


def is_near(old: Model, new: Model) -> bool:
    """Return whether the old geometry's density is a better start for the new one than free atoms are."""
    return _is_within(old, new, _NEAR)


def is_small_step(old: Model, new: Model) -> bool:
    """Return whether a magnetic state is followed over this step. After a longer one the initial moments are used."""
    return _is_within(old, new, _SMALL)


def is_tiny_step(old: Model, new: Model) -> bool:
    """Return whether the step is a small one in which no atom moves further than between two usual displacements."""
    return _is_within(old, new, (_DISPLACEMENT, _SMALL[1]))


def is_finite_difference(old: Model, new: Model) -> bool:
    """Return whether only the cell is strained a little, or only one or two atoms are displaced a little."""
    if not _is_within(old, new, _PROBING):
        return False
    moves, strain = change_between(old, new)
    moved = int((np.abs(moves).max(axis=1) > _STILL).sum())
    return moved == 0 if np.abs(strain).max() > _STILL else 0 < moved <= _PROBED_ATOMS


def is_displaced(model: Model) -> bool:
    """Return whether the model lies just off a more symmetric crystal, as the first of a set of displacements does."""
    return len(find_symmetry(model, _DISPLACEMENT)) > len(find_symmetry(model))


def refuse_collision(old: Model, new: Model) -> None:
    """Refuse a step that drives two atoms into each other: the optimiser is astray, and the run would be very slow."""
    radii = np.array([contact_radius(max(round(charge), 1)) for charge in new.charges.tolist()])
    before, after = (model.cell.distances(model.positions) for model in (old, new))
    pairs = np.argwhere((after < _COLLISION * (radii[:, None] + radii)) & (after < before - 1e-6))
    if len(pairs):
        first, second = pairs[0].tolist()
        names = " and ".join(f"atoms[{n}] ({symbol_of(new.charges[n])})" for n in (first, second))
        cause = f"{names} were driven into each other, to {after[first, second] * BOHR:.3g} Å"
        raise refusal("atoms", f"{cause}; check the structure, or take shorter steps")
