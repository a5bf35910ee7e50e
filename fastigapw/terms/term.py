"""What a term of the energy is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.bases.kind import Discretisation
from fastigapw.hybrid.fields import FieldSpace
from fastigapw.solvers.preconditioners import KineticInverse


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """A term's file holds its energy and all its derivatives. `name` is its key in `energy_parts`.

    `at_gamma` lends the factor that an eigensolver has.
    """

    name: ClassVar[str]
    has_potential: ClassVar[bool] = True
    form: Discretisation
    at_gamma: KineticInverse | None = None

    @property
    def fields(self) -> FieldSpace:
        return self.form.basis.fields

    @abstractmethod
    def __call__(self, density: Reals) -> tuple[float, Reals]:
        """The energy, and its derivative by the density: the potential, as a load."""

    def evaluate(self, density: Reals, points: Reals) -> Reals:
        """The potential at any points."""
        return np.zeros(len(points))
