"""The IGA baseline: uniform splines on the whole of a rectangular cell, with no waves and no interface.

The cell is one box of unclamped splines. A fold matrix for each axis identifies those a period apart, with the
Bloch phase between them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from fastigapw.arrays import Array, Reals
from fastigapw.basis.tensor import along_axes
from fastigapw.operators.box_operator import FastDiagonalisation, diagonalise
from fastigapw.operators.discretisation import Discretisation, Potential
from fastigapw.operators.space import HybridSpace, Matrices, Space


def space_at(discretisation: Discretisation, kpoint: Reals) -> Space:
    kind = PeriodicSplineSpace if discretisation.basis.settings.method == "iga" else HybridSpace
    return kind(discretisation, kpoint)


class PeriodicSplineSpace(Space):
    def __init__(self, discretisation: Discretisation, kpoint: Reals) -> None:
        from scipy.sparse import csr_array, kron

        super().__init__(discretisation, kpoint)
        self.box = self.basis.boxes[0]
        self.folds = []
        for axis, angle in zip(self.box.axes, 2 * kpoint * self.box.half_widths, strict=True):
            splines, count = np.arange(axis.size), axis.size - axis.splines.degree
            phases = np.exp(1j * angle * (splines // count))
            fold = np.zeros((axis.size, count), self.dtype)
            fold[splines, splines % count] = phases.real if self.dtype == float else phases
            self.folds.append(fold)
        self.shape = tuple(fold.shape[1] for fold in self.folds)
        self.unfold: Any = csr_array(reduce(kron, map(csr_array, self.folds)))
        self.fold: Any = csr_array(self.unfold.conj().T)
        self.size = self.fold.shape[0]

    @cached_property
    def inverse(self) -> FastDiagonalisation:
        pairs = zip(self.box.axes, self.folds, strict=True)
        return FastDiagonalisation(
            [diagonalise(*(f.conj().T @ matrix @ f for matrix in (0.5 * a.stiffness, a.mass))) for a, f in pairs]
        )

    def hamiltonian(self, potential: Potential) -> FoldedHamiltonian:
        return FoldedHamiltonian(self, potential)

    def patch_states(self, states: Array) -> list[Array]:
        return [self.unfold @ states]

    def adopt(self, other: PeriodicSplineSpace, states: Array) -> Array:
        pieces = zip(self.box.axes, other.box.axes, self.folds, other.folds, strict=True)
        maps = [mine.conj().T @ a.projection(b) @ theirs for a, b, mine, theirs in pieces]
        averages = [matrix / (np.abs(f) ** 2).sum(axis=0)[:, None] for matrix, f in zip(maps, self.folds, strict=True)]
        return along_axes(averages, states.reshape(*other.shape, -1)).reshape(self.size, -1)

    def state_field(self, state: Reals) -> Reals:
        return self.basis.fields.join(np.zeros(1), [self.box.state_field(self.unfold @ state)])

    def state_moments(self, load: Reals) -> Reals:
        moments: Reals = self.fold @ self.box.state_moments(self.basis.fields.split(load)[1][0])
        return moments


@dataclass(frozen=True, eq=False)
class FoldedHamiltonian:
    space: PeriodicSplineSpace
    potential: Potential

    def apply(self, states: Array) -> tuple[Array, Array]:
        applied, weighted = self.potential.blocks[0].apply(self.space.unfold @ states)
        return self.space.fold @ applied, self.space.fold @ weighted

    def matrices(self) -> Matrices:
        h_b, m_b = (self.space.fold @ matrix @ self.space.unfold for matrix in self.potential.blocks[0].matrices())
        return Matrices(np.zeros((0, 0)), h_b, np.zeros((0, self.space.size)), np.zeros((0, 0)), m_b)

    def diagonal(self) -> Reals:
        diagonal: Reals = self.matrices().h_b.diagonal().real
        return diagonal
