"""The states of one spin at one k-point, with the space in which they were found."""

from dataclasses import dataclass

import numpy as np

from fastigapw.arrays import Array, Indices, Reals
from fastigapw.hamiltonian.space import Space


@dataclass(frozen=True, eq=False)
class Wavefunctions:
    """`coefficients` has the shape (`space.size`, states): the wanted states, and then any buffer bands.

    Buffer bands are extra states that speed up the eigensolver and need not converge. The space's core states are not
    among the columns. `order` is the permutation that sorts the cores, followed by these states, by eigenvalue.
    `tolerance` is the tightest that any eigenvalue was solved to, or 0 if the states are exact.
    """

    space: Space
    coefficients: Array
    order: Indices
    tolerance: float = 0.0

    def of_bands(self, values: Reals) -> Reals:
        """Return the wanted states' entries of `values`, which has one for each band, cores included, by energy."""
        # `argsort` inverts the permutation, which puts the cores first, where the slice drops them.
        return values[np.argsort(self.order[: len(values)])][len(self.space.core_levels) :]

    def uncondensed(self) -> tuple[Space, Array]:
        """Return the uncondensed space, and all the bands in it in ascending order, cores included."""
        return self.space.uncondensed, np.take(self.space.uncondensed_states(self.coefficients), self.order, axis=1)

    def in_space(self, space: Space) -> Array:
        """Return the states as an eigensolver's start in another space at this k-point.

        If only the potential of the condensation differs, the states follow it. Otherwise they are expanded, cores
        included, and projected onto the new basis.
        """
        if type(space) is type(self.space) and space.uncondensed is self.space.uncondensed:
            return space.follow(self.space, self.coefficients)
        return space.transfer(*self.uncondensed())
