"""How an energy changes with the geometry."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.model.symmetry import Symmetry


@dataclass(frozen=True, eq=False)
class Derivatives:
    """By each atom's Cartesian position, and by the strain at fixed fractional positions, which is symmetric."""

    positions: Reals
    strain: Reals

    @classmethod
    def of_strain(cls, atoms: int, strain: Reals | float = 0.0) -> Derivatives:
        """A number is the derivative by the logarithm of the volume."""
        return cls(np.zeros((atoms, 3)), strain * np.eye(3) if np.ndim(strain) == 0 else np.array(strain))

    @classmethod
    def of_atoms(cls, parts: list[tuple[Reals, Reals]]) -> Derivatives:
        """From each atom's own two."""
        positions, strains = zip(*parts, strict=True)
        return cls(np.array(positions), np.sum(strains, axis=0))

    def __add__(self, other: Derivatives) -> Derivatives:
        return Derivatives(self.positions + other.positions, self.strain + other.strain)

    def __sub__(self, other: Derivatives) -> Derivatives:
        return self + other * -1

    def __mul__(self, factor: float) -> Derivatives:
        return Derivatives(factor * self.positions, factor * self.strain)

    def plus_strain(self, strain: Reals | float) -> Derivatives:
        return self + Derivatives.of_strain(len(self.positions), strain)

    def symmetrised(self, symmetry: Symmetry | None) -> Derivatives:
        strain = (self.strain + self.strain.T) / 2
        if symmetry is None:
            return Derivatives(self.positions, strain)
        rotations = symmetry.rotations
        positions = (self.positions[symmetry.images] @ rotations).mean(axis=0)
        return Derivatives(positions, (rotations @ strain @ rotations.transpose(0, 2, 1)).mean(axis=0))
