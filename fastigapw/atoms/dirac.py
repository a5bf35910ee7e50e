"""What ZORA must be given to hold its valence states in the potential of Dirac cores.

ZORA draws the deep shells in too far, leaves out their small components, and does not split them by j. They then
screen the nucleus a little wrongly. So the LDA atom is solved with Dirac's equation for its cores and that of Koelling
and Harmon for the rest. Its whole potential goes into ZORA's weight, and the difference from the potential that ZORA's
own orbitals make in it becomes a fixed, short-ranged correction.

With the small component eliminated, each state is a stationary point of ½∫K_ε [(u' - u/r)² + 2s(u' - u/r)u/r + tu²/r²]
+ ∫Vu², with K_ε = 1/(1 + (ε - V)/2c²). Dirac has s = κ + 1 and t = s²; their means over j are 0 and l(l + 1).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from fastigapw.arrays import Reals
from fastigapw.atoms.shells import Level
from fastigapw.atoms.space import AtomicSpace
from fastigapw.model.nuclei import LIGHT_SPEED, zora_weight
from fastigapw.numerics.lapack import graded_eigenpairs
from fastigapw.numerics.mixing import Mixer

_CORE_LEVEL = -3.0  # hartree: about where LAPW codes begin to treat a shell as a core
_TOLERANCE, _MOST_STEPS = 1e-8, 200  # on the r.m.s. change of the potential that an electron feels
_STATE_TOLERANCE, _MOST_STATE_STEPS = 1e-8, 30  # on a level; the step after that leaves its square
_NEWTON_STEPS, _OFF_POLE = 3, 1e-9  # the second, in hartree, keeps a converged pencil from being singular


class Matching(NamedTuple):
    """At the space's radii: the electrons' potential in the atom with Dirac cores, and the correction."""

    screening: Reals
    correction: Reals


class State:
    """One shell, by Rayleigh's quotient iteration on the banded pencil. `kappa` is None for the mean over j."""

    def __init__(self, space: AtomicSpace, level: Level, kappa: int | None, coefficients: Reals) -> None:
        self._space, self.coefficients, self.energy = space, coefficients, level.eigenvalue
        self.occupation = level.occupation * (1 if kappa is None else abs(kappa) / (2 * level.l + 1))
        first, values, slopes = space.splines.local(space.r)
        self._numbers = first[:, None] + np.arange(values.shape[1])
        over_r, mixing = values / space.r[:, None], 0 if kappa is None else kappa + 1
        rest = np.sqrt(level.l * (level.l + 1)) * (kappa is None)
        self._tables = np.array([values, slopes + (mixing - 1) * over_r, rest * over_r])

    def _banded(self, weights: Reals) -> Reals:
        """Σ ∫ weight · table_a · table_b, without the splines at the two ends."""
        order, width = self._space.order, self._numbers.shape[1]
        tables, weighted = (
            own.reshape(3, -1, order, width) for own in (self._tables, self._tables * weights[..., None])
        )
        local = (tables.transpose(0, 1, 3, 2) @ weighted).sum(axis=0)
        bands = np.zeros((2 * width - 1, len(self.coefficients)))
        for column in range(width):
            bands[width - 1 - column : 2 * width - 1 - column, column : column + len(local)] += local[:, :, column].T
        return bands[:, 1:-1]

    def _density(self, potential: Reals) -> Reals:
        """4πr²ρ of one electron, small component included. It also sets the energy at which the form vanishes."""
        weights, parts = self._space.weights, np.einsum("tpa,pa->tp", self._tables, self.coefficients[self._numbers])
        squares, gradients = parts[0] ** 2, parts[1] ** 2 + parts[2] ** 2
        for _ in range(_NEWTON_STEPS):
            weight = self._weight(potential)
            density = squares + (weight / (2 * LIGHT_SPEED)) ** 2 * gradients
            form = weight * gradients / 2 + (potential - self.energy) * squares
            self.energy += float(weights @ form / (weights @ density))
        return density / (weights @ density)

    def _weight(self, potential: Reals) -> Reals:
        return 1 / (1 + (self.energy - potential) / (2 * LIGHT_SPEED**2))

    def solve(self, potential: Reals) -> Reals:
        """Returns 4πr²ρ of one electron."""
        space, width = self._space, self._numbers.shape[1] - 1
        density = self._density(potential)
        for _ in range(_MOST_STATE_STEPS):
            half, last = self._weight(potential) / 2, self.energy
            matrix = self._banded(space.weights * np.array([potential - last - _OFF_POLE, half, half]))
            large = np.einsum("pa,pa->p", self._tables[0], self.coefficients[self._numbers])
            source = np.bincount(self._numbers.ravel(), (self._tables[0] * (space.weights * large)[:, None]).ravel())
            solution = solve_banded((width, width), matrix, source[1:-1], check_finite=False)
            self.coefficients = np.pad(solution / np.abs(solution).max(), 1)
            density = self._density(potential)
            if abs(self.energy - last) < _STATE_TOLERANCE:
                break
        return density


def match_to_dirac(
    space: AtomicSpace, levels: Sequence[Level], orbitals: Reals, start: Reals, reach: float
) -> Matching:
    """From the levels, orbitals and electrons' potential of the LDA atom with plain ZORA."""
    states = [
        State(space, level, kappa, own)
        for level, own in zip(levels, orbitals.T, strict=True)
        for kappa in ((level.l, -level.l - 1) if level.l and level.eigenvalue < _CORE_LEVEL else (None,))
    ]

    def potential_of(density: Reals) -> Reals:
        return space.interaction(density, 0 * density, "lda")[1][: len(density)]

    screening, mixer, metric = start, Mixer(damping=0.3, depth=8), None
    for _ in range(_MOST_STEPS):
        electrons = np.sum([own.occupation * own.solve(space.nuclear + screening) for own in states], axis=0)
        metric = space.weights * electrons / (space.weights @ electrons) if metric is None else metric
        residual = potential_of(electrons / (4 * np.pi * space.r**2)) - screening
        if residual @ (metric * residual) < _TOLERANCE**2:
            break
        screening = mixer.next(screening, residual, metric * residual)
    else:
        raise RuntimeError("the free atom with Dirac cores did not converge")

    ns, ells, occupations, _ = np.array(levels).T
    bare = space.bare_matrices(zora_weight(space.nuclear + screening, space.r, reach), int(ells.max()))
    modes = np.array([graded_eigenpairs(own)[1] for own in bare + space.potential_matrix(screening, 0 * space.r)])
    density = space.density(modes[ells.astype(int), :, (ns - ells - 1).astype(int)].T, occupations)[0]
    return Matching(screening, screening - potential_of(density))
