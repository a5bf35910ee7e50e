"""Find the space group of a crystal: the maps x → R x + t that send each nucleus to one of equal charge.

spglib finds the operations. Magnetic order, a dipole correction or a truncated Ewald sum leave only a subgroup.
"""

from __future__ import annotations

import functools
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fastigapw.arrays import Array, Indices, Reals
from fastigapw.model.cell import Cell
from fastigapw.model.model import Model

PRECISION = 2e-6
"""How far, in bohr, an atom may lie from its symmetric place in a cell of ordinary size."""
_ORDINARY_LENGTH = 10  # bohr: in a cell whose `length` is above this, `PRECISION` grows in proportion
_TIGHTENINGS = (1, 1e-2, 1e-4)  # the factors on the precision that are tried in turn, until a search gives a group
_EXACT = 1e-10  # bohr: an inversion that maps the atoms this closely counts as exact
_SAME_MOMENT = 1e-9  # μB: magnetic moments this close are equal
_SAME_DIRECTION = 1e-3  # two directions are the same if 1 - cos(angle) is below this


class Inversion(NamedTuple):
    """The inversion x → 2·centre - x, which sends atom a to atom `images[a]`."""

    centre: Reals
    images: Indices


class Primitive(NamedTuple):
    """A primitive cell. Its `model` has the atoms `firsts` of the given one, and atom a is a copy of its `classes[a]`.

    Only the model's cell and atoms are the primitive cell's, and not its number of electrons or its fixed moment.
    """

    model: Model
    firsts: Indices
    classes: Indices


@dataclass(frozen=True, eq=False)
class Symmetry:
    """Cartesian operations x → R x + t, the identity first. Operation s sends atom a to atom `images[s, a]`.

    `signs[s]` is -1 if the operation also swaps the two spins, and otherwise 1. `rotations` has the shape
    (operations, d, d), and `translations` (operations, d).
    """

    rotations: Reals
    translations: Reals
    images: Indices
    signs: Reals

    def __len__(self) -> int:
        return len(self.rotations)

    def subgroup(self, keep: Array) -> Symmetry:
        return Symmetry(self.rotations[keep], self.translations[keep], self.images[keep], self.signs[keep])

    def exact_inversion(self, model: Model) -> Inversion | None:
        """Return the first inversion that keeps the spins, if it maps the atoms onto each other to rounding."""
        # Only an inversion has the trace -3. The loop runs at most once.
        for number in np.flatnonzero((np.trace(self.rotations, axis1=1, axis2=2) < -2.5) & (self.signs > 0))[:1]:
            shift, images = self.translations[number], self.images[number]
            if np.abs(model.cell.wrap(model.positions + model.positions[images] - shift)).max() < _EXACT:
                return Inversion(shift / 2, images)
        return None


def find_symmetry(model: Model, precision: float | None = None) -> Symmetry:
    """Return the space group of the nuclei, to within `precision` in bohr.

    It is the identity alone in 2D, without nuclei, with an added potential or term, or if every search fails.
    """
    cell, atoms = model.cell, len(model.charges)
    if cell.dimension == 3 and atoms > 0 and model.has_known_symmetry:
        for tightening in _TIGHTENINGS:
            symmetry = _search(model, (precision or _usual_precision(cell)) * tightening)
            if symmetry is not None:
                return symmetry
    return Symmetry(np.eye(cell.dimension)[None], np.zeros((1, cell.dimension)), np.arange(atoms)[None], np.ones(1))


def magnetic_subgroup(symmetry: Symmetry, model: Model) -> Symmetry:
    """Return the operations that keep every starting moment, and with the sign -1 those that reverse them all.

    A total moment that is fixed at any value but 0 rules out the second kind.
    """
    if model.moments is None:
        return symmetry
    keeps, reverses = (
        np.abs(model.moments[symmetry.images] - sign * model.moments).max(axis=1) < _SAME_MOMENT for sign in (1, -1)
    )
    signed = replace(symmetry, signs=np.where(keeps, 1.0, -1.0))
    return signed.subgroup(keeps if model.fixed_moment else keeps | reverses)


@functools.lru_cache(maxsize=2)
def model_symmetry(model: Model) -> Symmetry:
    """Return the operations that keep the nuclei, the magnetic order, any dipole correction and the Ewald sum."""
    symmetry = _physical_subgroup(find_symmetry(model), model, _dipole_normal(model))
    if model.truncation is None:
        return symmetry
    # The truncated sum keeps |n| ≤ shells, so it has only the rotations that permute the lattice vectors.
    matrices = np.round(model.cell.lattice @ symmetry.rotations @ np.linalg.inv(model.cell.lattice))
    return symmetry.subgroup(np.abs(matrices).sum(axis=(1, 2)) == 3)


@functools.lru_cache(maxsize=2)
def primitive_symmetry(model: Model, precision: float | None = None) -> tuple[Cell, Symmetry]:
    """Return the primitive cell and its operations, which need not map a supercell's lattice onto itself.

    In a supercell, `images` names the first of the atoms that are primitive translates of each atom's image.
    If spglib cannot be used or fails, return the cell as given and `model_symmetry`.
    """
    found = find_primitive(model, precision=precision)
    if found is None:
        return model.cell, model_symmetry(model)
    primitive, firsts, classes = found
    symmetry = _physical_subgroup(find_symmetry(primitive, precision), primitive, _dipole_normal(model))
    return primitive.cell, replace(symmetry, images=firsts[symmetry.images[:, classes]])


def find_primitive(model: Model, settings: Reals | None = None, precision: float | None = None) -> Primitive | None:
    """Return the primitive cell, or None if spglib cannot be used or fails.

    Atoms count as different species if they differ in their moments, so that the primitive cell is the magnetic one.
    So do those that differ in their rows of `settings`, which are compared as closely as moments.
    """
    marks = [np.rint(values / _SAME_MOMENT) for values in (model.moments, settings) if values is not None]
    labels = np.column_stack([model.charges, *marks])
    labelled = replace(model, charges=np.unique(labels, axis=0, return_inverse=True)[1].ravel().astype(float))
    has_group = model.cell.dimension == 3 and len(labels) > 0 and model.has_known_symmetry and model.truncation is None
    dataset = _spglib_dataset(labelled, precision or _usual_precision(model.cell)) if has_group else None
    if dataset is None:
        return None
    _, firsts, classes = np.unique(dataset.mapping_to_primitive, return_index=True, return_inverse=True)
    primitive = replace(
        model,
        cell=Cell(np.array(dataset.primitive_lattice)),
        charges=model.charges[firsts],
        positions=model.positions[firsts],
        moments=None if model.moments is None else model.moments[firsts],
    )
    return Primitive(primitive, firsts, classes)


def standard_lattice(cell: Cell) -> Reals:
    """Return spglib's standard vectors of a lattice, in its own frame, or the shortest ones if spglib fails."""
    import spglib

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # see `_spglib_dataset`; this function has no `_throw`
        points: Any = (cell.reduced.tolist(), [[0.0, 0.0, 0.0]], [1])
        standard = spglib.standardize_cell(points, to_primitive=True, no_idealize=True, symprec=PRECISION)
    return cell.reduced if standard is None else np.array(standard[0])


def _dipole_normal(model: Model) -> Reals | None:
    """Return the unit normal of the planes across which dipoles are cancelled, or None without that correction."""
    normal = None if model.dipole_axis is None else model.cell.reciprocal[model.dipole_axis]
    return None if normal is None else normal / np.linalg.norm(normal)


def _physical_subgroup(symmetry: Symmetry, model: Model, dipole_normal: Reals | None) -> Symmetry:
    """Return the operations that keep the magnetic order, and the axis of the dipole correction if there is one."""
    symmetry = magnetic_subgroup(symmetry, model)
    if dipole_normal is None:
        return symmetry
    return symmetry.subgroup(np.abs(dipole_normal @ symmetry.rotations @ dipole_normal) > 1 - _SAME_DIRECTION)


def space_group(model: Model) -> tuple[int, str] | None:
    """Return the number and Hermann-Mauguin symbol of the nuclei's space group, or None if there is none in 3D."""
    has_group = model.cell.dimension == 3 and len(model.charges) > 0
    dataset = _spglib_dataset(model, _usual_precision(model.cell)) if has_group else None
    return dataset and (int(dataset.number), str(dataset.international))


def _usual_precision(cell: Cell) -> float:
    """Return `PRECISION`, scaled up in a large cell, where coordinates with a fixed number of digits are less exact."""
    return PRECISION * max(1.0, cell.length / _ORDINARY_LENGTH)


def _coordinates(model: Model) -> tuple[Reals, Indices]:
    """Return the atoms' fractional coordinates in the Minkowski-reduced cell, and each atom's species index."""
    fractional = model.cell.wrap(model.positions) @ np.linalg.inv(model.cell.reduced)
    return fractional, np.unique(model.charges, return_inverse=True)[1]


def _spglib_dataset(model: Model, precision: float) -> Any:
    import spglib

    crystal = [array.tolist() for array in (model.cell.reduced, *_coordinates(model))]
    try:
        # Without `_throw`, spglib 2.7 and 2.8 warn on every call unless a global switch is set.
        return spglib.get_symmetry_dataset(tuple(crystal), symprec=precision, _throw=True)
    except spglib.SpglibError:
        return None


def _search(model: Model, precision: float) -> Symmetry | None:
    """Return spglib's operations, or None if it fails or, as can happen on the edge of `precision`, finds no group."""
    dataset = _spglib_dataset(model, precision)
    if dataset is None:
        return None
    cell, (fractional, species) = model.cell, _coordinates(model)
    matrices, shifts = np.array(dataset.rotations, np.int64), np.array(dataset.translations)
    # Put the pure translations first, and the identity first among them.
    order = np.lexsort((np.abs(shifts - np.round(shifts)).sum(axis=1), (matrices != np.eye(3)).any(axis=(1, 2))))
    matrices, shifts = matrices[order], shifts[order]

    images = np.empty((len(matrices), len(species)), np.int64)
    for operation, (matrix, shift) in enumerate(zip(matrices, shifts, strict=True)):
        misses = fractional - (fractional @ matrix.T + shift)[:, None]
        misses -= np.round(misses)
        images[operation] = np.einsum("abi,abi->ab", misses, misses).argmin(axis=1)
        # spglib's shift suits its idealised crystal; fit it to the atoms as given. This changes `shifts` in place.
        shift += misses[np.arange(len(species)), images[operation]].mean(axis=0)
    if not ((species[images] == species).all() and _is_group(matrices, images)):
        return None
    translations = (shifts - np.round(shifts)) @ cell.reduced
    return Symmetry(_cartesian(cell, matrices), translations, images, np.ones(len(images)))


def _cartesian(cell: Cell, matrices: Indices) -> Reals:
    """Convert integer `matrices` in the reduced cell's coordinates to Cartesian rotations.

    They are those of the nearest exactly symmetric lattice, so that they are orthogonal and a group to rounding.
    """
    rotations = cell.reduced.T @ matrices @ np.linalg.inv(cell.reduced.T)
    # The group keeps the metric g, the mean of RᵀR. So with `strain` = √g, each √g R √g⁻¹ is orthogonal.
    values, vectors = np.linalg.eigh((rotations.transpose(0, 2, 1) @ rotations).mean(axis=0))
    strain = vectors * np.sqrt(values) @ vectors.T
    rotations = strain @ rotations @ np.linalg.inv(strain)
    integers = np.round(rotations)
    return np.where(np.abs(rotations - integers) < 1e-14, integers + 0.0, rotations)


def _is_group(matrices: Indices, images: Indices) -> bool:
    """Return whether the operations are closed under products. A matrix and one atom's image fix an operation."""
    atoms = images.shape[1]
    if (np.sort(images, axis=1) != np.arange(atoms)).any():
        return False
    point_group, first, kinds = np.unique(matrices, axis=0, return_index=True, return_inverse=True)
    kinds = kinds.ravel()
    lookup = {matrix.tobytes(): kind for kind, matrix in enumerate(point_group)}
    table = np.array([[lookup.get(product.tobytes(), -1) for product in left @ point_group] for left in point_group])
    # A *kind* is an index in the point group, and `table` is that group's multiplication table, with -1 for a missing
    # product. `present[kind, a]` says whether an operation of that kind sends atom 0 to atom a.
    present = np.zeros((len(point_group), atoms), bool)
    present[kinds, images[:, 0]] = True
    if table.min() < 0 or present.sum() < len(matrices):
        return False
    # Every operation is a pure translation times the first of its kind, so these generate all the others.
    generators = np.union1d(first, np.flatnonzero(kinds == kinds[0]))
    return bool(present[table[kinds[generators]][:, kinds], images[generators][:, images[:, 0]]].all())
