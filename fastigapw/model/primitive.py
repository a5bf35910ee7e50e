"""The primitive cell of a crystal, in the crystal's own Cartesian frame.

Its lattice vectors are exact fractions of the given ones, so nothing is rotated or idealised.
"""

import numpy as np

from fastigapw.arrays import Indices, Reals
from fastigapw.model.cell import Cell
from fastigapw.model.symmetry import standard_lattice

_WHOLE = 1e-6  # a fraction of small whole numbers that is this close to a whole number is one


def crossed_axes(given: Cell, primitive: Cell) -> Indices:
    """Return the given lattice vectors across which the crystal repeats within one cell."""
    fractional = np.linalg.inv(_multiples(given, primitive.lattice))
    return np.flatnonzero((np.abs(fractional - np.rint(fractional)) > _WHOLE).any(axis=0))


def chosen_lattice(given: Cell, primitive: Cell, open_axes: Indices) -> Reals:
    """Choose the lattice vectors of the `primitive` cell, with the handedness of the `given` ones.

    A cell that was repeated along its own axes gets those axes back. Otherwise a slab keeps its open axis and gets the
    shortest vectors in its plane, and any other crystal gets the standard vectors. None of `open_axes` may be crossed.
    """
    multiples = _multiples(given, primitive.lattice)
    repeats = np.gcd.reduce(multiples, axis=1)
    if repeats.prod() == round(abs(np.linalg.det(multiples))):
        return np.asarray(given.lattice / repeats[:, None])
    if len(open_axes):
        fractional = _slab_vectors(given, np.linalg.inv(multiples), int(open_axes[0]))
    else:
        fractional = np.linalg.inv(_multiples(given, standard_lattice(primitive)))
    if np.linalg.det(fractional) < 0:
        fractional[np.setdiff1d(range(3), open_axes)[0]] *= -1
    return np.asarray(fractional @ given.lattice)


def _multiples(given: Cell, lattice: Reals) -> Indices:
    """Return the integer matrix M for which the given vectors are M · `lattice`."""
    return np.asarray(np.rint(given.lattice @ np.linalg.inv(lattice)), np.int64)


def _slab_vectors(given: Cell, fractional: Reals, open_axis: int) -> Reals:
    """Return the open axis and the two shortest vectors in the slab's plane, of the lattice that `fractional` spans.

    Both matrices have a row for each vector, in fractional coordinates of the `given` cell.
    """
    # With the open axis made upright and longer than the others, the two shortest vectors lie in the plane.
    tall, normal = given.lattice.copy(), given.reciprocal[open_axis]
    tall[open_axis] = normal / np.linalg.norm(normal) * np.linalg.norm(given.lattice, axis=1).sum()
    shortest = Cell(fractional @ tall).reduced @ np.linalg.inv(tall)
    in_plane = shortest[np.abs(shortest[:, open_axis]) < _WHOLE]
    return np.linalg.inv(np.rint(np.linalg.inv(np.insert(in_plane, open_axis, np.eye(3)[open_axis], axis=0))))
