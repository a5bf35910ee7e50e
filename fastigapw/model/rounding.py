"""Giving a crystal back the symmetry that it lost when its coordinates were rounded to four or more decimals.

The move is a projection on the symmetric structures. The energy is stationary under it, and so changes only in
second order.
"""

from dataclasses import dataclass, replace

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.model.cell import Cell
from fastigapw.model.model import Model
from fastigapw.model.symmetry import Symmetry, find_symmetry

_DECIMALS = (6, 5, 4)
_LAST_PLACE = 0.75  # covers 0.6666 for 2/3, but not a step of one in the last place
_EXACT = 2e-8  # fractional: what is left of a round number that was written in Cartesian form with eight decimals
_CARTESIAN_MOVE = 4.7e-4  # bohr: half of what each of two atoms would move to undo a displacement of 0.001 Å
_SEARCHES = (8, 2, 1, 0.5, 0.25)  # spglib's precisions in largest moves; it compares two moved atoms from a third
_STIFFNESS = 13.0  # hartree: force constant times length² of the stiffest bond, that of N₂ (1.47 × 2.07²), twice


@dataclass(frozen=True, eq=False)
class Restoration:
    """`move` is the most that an atom or a lattice vector moved, and `energy` bounds the change per atom."""

    model: Model
    move: float
    energy: float


def largest_move(cell: Cell) -> float:
    """In bohr, the most that rounding can explain."""
    edges = float(np.linalg.norm(cell.lattice, axis=1).sum())
    return max(_CARTESIAN_MOVE, _LAST_PLACE * 10.0 ** -min(_DECIMALS) * edges)


def restore_symmetry(model: Model) -> Restoration | None:
    """None if the crystal has lost no symmetry, or has lost it to more than rounding."""
    order = len(find_symmetry(model))
    for search in _SEARCHES:
        symmetry = find_symmetry(model, search * largest_move(model.cell))
        if len(symmetry) <= order:
            return None
        moves, strain = _projection(model, symmetry)
        # Past the widest search, a part of some deliberate displacement might look small.
        if _is_rounding(model, moves, strain, must_show=search != _SEARCHES[0]):
            return _restoration(model, moves, strain)
    return None


def _projection(model: Model, symmetry: Symmetry) -> tuple[Reals, Reals]:
    """The least moves at fixed lattice, and then the least strain, after which the operations are exact."""
    cell = model.cell
    turns = np.rint(cell.reduced @ symmetry.rotations.transpose(0, 2, 1) @ np.linalg.inv(cell.reduced))
    maps = np.linalg.inv(cell.reduced) @ turns @ cell.reduced  # on rows; not quite orthogonal in this lattice
    moves = np.zeros_like(model.positions)
    for matrix, images in zip(maps, symmetry.images, strict=True):
        misses = model.positions @ matrix - model.positions[images]
        misses = cell.wrap(misses - misses[0])
        moves[images] += (misses - misses.mean(axis=0)) / len(symmetry)
    squares, axes = np.linalg.eigh((maps @ maps.transpose(0, 2, 1)).mean(axis=0))
    stretches = np.sqrt(squares / squares.prod() ** (1 / 3))
    return moves, axes * (stretches - 1) @ axes.T


def _is_rounding(model: Model, moves: Reals, strain: Reals, must_show: bool) -> bool:
    """Tiny moves are, unless it `must_show`. Larger ones are if each coordinate that moves is a round number."""
    lattice = model.cell.lattice
    if np.linalg.norm(lattice @ strain, axis=1).max() > _CARTESIAN_MOVE:
        return False
    if not must_show and np.linalg.norm(moves, axis=1).max() <= _CARTESIAN_MOVE:
        return True
    fractional, steps = model.positions @ np.linalg.inv(lattice), moves @ np.linalg.inv(lattice)
    allowed = np.full(fractional.shape, _EXACT)
    for decimals in _DECIMALS:
        is_round = np.abs(fractional - fractional.round(decimals)) < _EXACT
        allowed[is_round] = _LAST_PLACE * 10.0**-decimals
    return bool((np.abs(steps) <= allowed).all())


def _restoration(model: Model, moves: Reals, strain: Reals) -> Restoration:
    cell, deformation = model.cell, np.eye(3) + strain
    restored = replace(model, cell=Cell(cell.lattice @ deformation), positions=(model.positions + moves) @ deformation)
    lengths = np.linalg.norm(moves, axis=1)
    distortion = np.mean((lengths / cell.distances(model.positions).min(axis=1)) ** 2) + (strain**2).sum()
    move = max(lengths.max(), np.linalg.norm(cell.lattice @ strain, axis=1).max())
    return Restoration(restored, float(move), float(_STIFFNESS / 2 * distortion))
