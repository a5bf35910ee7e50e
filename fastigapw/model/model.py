"""The physical problem, before any basis is chosen."""

from collections.abc import Callable
from dataclasses import dataclass, field

from fastigapw.arrays import Reals
from fastigapw.model.cell import Cell
from fastigapw.model.nuclei import CorePhysics

SmoothPotential = Callable[[Reals], Reals]
"""Maps Cartesian points of shape (n, d), in bohr, to n values in hartree."""


@dataclass(frozen=True)
class Truncation:
    """The paper's Ewald sum: splitting parameter α, and reciprocal terms with |n| ≤ shells."""

    alpha: float
    shells: float


@dataclass(frozen=True, eq=False)
class Model:
    """`positions` has shape (nuclei, d) and is Cartesian. A model problem may have no nuclei."""

    cell: Cell
    charges: Reals
    positions: Reals
    kind: str = "linear"  # or "gross-pitaevskii", "hartree", "kohn-sham"
    electrons: float = 0.0  # for "hartree" and "kohn-sham"
    coupling: float = 1.0
    xc: str = "pbe"  # one of `FUNCTIONALS`
    smearing: float = 0.001
    truncation: Truncation | None = None
    potential: SmoothPotential | None = None
    physics: CorePhysics = field(default_factory=CorePhysics)

    @property
    def has_electrons(self) -> bool:
        """Whether states are filled two by two up to a Fermi level."""
        return self.electrons > 0
