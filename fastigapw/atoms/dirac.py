"""The potentials of `zora-dirac`, with which ZORA's valence states feel the screening of Dirac cores.

ZORA draws the deep shells in too far, leaves out their small components, and does not split them by j. They then screen
the nucleus a little wrongly. So the LDA atom is solved with Dirac's equation for its cores and that of Koelling and
Harmon for the rest, which gives the density ρ_Dirac. With V_Hxc the Hartree and LDA potential of a density,

    screening = V_Hxc[ρ_Dirac]        correction = V_Hxc[ρ_Dirac] - V_Hxc[ρ_ZORA]

ZORA's kinetic energy has the weight K = 1/(1 - v/2c²). Here v is V_nucleus + screening, faded to 0 at a radius that is
called the weight's *range* (`model/nuclei.py`). ρ_ZORA is the density of ZORA's orbitals in that same potential. The
correction is added to the nucleus's potential, in the free atom and in the crystal, and stays fixed. `atoms/atom.py`
fades it to 0 at the same range.

With the small component eliminated, the large component u = r R(r) of a state of energy ε is a stationary point of

    ½ ∫ K_ε [(u' - u/r)² + 2s(u' - u/r)u/r + tu²/r²] dr + ∫ (V - ε) u² dr,        K_ε = 1/(1 + (ε - V)/2c²)

Dirac's equation has s = κ + 1 and t = s². That of Koelling and Harmon has their means over j, 0 and l(l + 1).
The bracket is a sum of two squares, (u' + (s - 1)u/r)² + (t - s²)u²/r², of which Dirac's equation has only the first.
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
# The SCF loop's tolerance, in hartree, is on the r.m.s. change of the potential that an electron feels.
_TOLERANCE, _MOST_STEPS = 1e-8, 200
# A state's tolerance, in hartree, is on the last change of its eigenvalue. The error that is left is its square.
_STATE_TOLERANCE, _MOST_STATE_STEPS = 1e-8, 30
_DAMPING, _DEPTH = 0.3, 8  # the Anderson mixer's damping, and the steps that it remembers; both are choices
_NEWTON_STEPS = 3  # Newton's steps for the eigenvalue of a given u, on which K_ε itself depends
_OFF_POLE = 1e-9  # hartree: a shift that keeps H - ε from being singular once ε has converged


class DiracPotentials(NamedTuple):
    """The two potentials of the module's docstring, not yet faded, at the radii `AtomicSpace.r`."""

    screening: Reals
    correction: Reals


class State:
    """One relativistic shell, solved by Rayleigh quotient iteration on its banded generalised eigenproblem.

    `kappa` is Dirac's κ, or None for the mean over j. `coefficients` are the spline coefficients of u.
    """

    def __init__(self, space: AtomicSpace, level: Level, kappa: int | None, coefficients: Reals) -> None:
        self._space, self.coefficients, self.energy = space, coefficients, level.eigenvalue
        self.occupation = level.occupation * (1 if kappa is None else abs(kappa) / (2 * level.l + 1))
        first, values, slopes = space.splines.local(space.r)
        self._indices = first[:, None] + np.arange(values.shape[1])
        over_r, s = values / space.r[:, None], 0 if kappa is None else kappa + 1
        centrifugal = np.sqrt(level.l * (level.l + 1)) * (kappa is None)
        # At each point, the splines that are not zero there give u and the two terms whose squares make up the bracket.
        self._tables = np.array([values, slopes + (s - 1) * over_r, centrifugal * over_r])

    def _banded(self, weights: Reals) -> Reals:
        """Return the matrix A_ab = Σ_i Σ_p weights[i, p] T[i, p, a] T[i, p, b] in the storage of `solve_banded`.

        T is `_tables`: i counts its three tables, p the points, and a and b the splines. The first and last splines are
        left out, so that u vanishes at both ends.
        """
        gauss_points, width = self._space.gauss_points, self._indices.shape[1]
        tables = self._tables.reshape(3, -1, gauss_points, width)
        weighted = (self._tables * weights[..., None]).reshape(tables.shape)
        local = (tables.transpose(0, 1, 3, 2) @ weighted).sum(axis=0)
        bands = np.zeros((2 * width - 1, len(self.coefficients)))
        # `local` has each element's matrix. Its entry (a, b) for element e is A[e + a, e + b], and `solve_banded` wants
        # A[m, n] at [degree + m - n, n], where the degree is `width` - 1.
        for column in range(width):
            bands[width - 1 - column : 2 * width - 1 - column, column : column + len(local)] += local[:, :, column].T
        return bands[:, 1:-1]

    def _density(self, potential: Reals) -> Reals:
        """Return 4πr²ρ of one electron, with its small component, and update `energy` for the present u.

        The energy is the ε at which the integral in the module's docstring vanishes. That integral's derivative by ε is
        minus the norm of both components, which gives Newton's step.
        """
        dr, parts = self._space.weights, np.einsum("tpa,pa->tp", self._tables, self.coefficients[self._indices])
        squares, bracket = parts[0] ** 2, parts[1] ** 2 + parts[2] ** 2
        for _ in range(_NEWTON_STEPS):
            kinetic_weight = self._kinetic_weight(potential)
            density = squares + (kinetic_weight / (2 * LIGHT_SPEED)) ** 2 * bracket
            integrand = kinetic_weight * bracket / 2 + (potential - self.energy) * squares
            self.energy += float(dr @ integrand / (dr @ density))
        return density / (dr @ density)

    def _kinetic_weight(self, potential: Reals) -> Reals:
        """Return K_ε at the present energy."""
        return 1 / (1 + (self.energy - potential) / (2 * LIGHT_SPEED**2))

    def solve(self, potential: Reals) -> Reals:
        """Converge the state in this total potential, and return 4πr²ρ of one electron in it."""
        space, degree = self._space, self._indices.shape[1] - 1
        density = self._density(potential)
        for _ in range(_MOST_STATE_STEPS):
            # One step of inverse iteration: solve (H - εM) c_new = M c, with the overlap matrix M and K_ε held fixed.
            half, last = self._kinetic_weight(potential) / 2, self.energy
            matrix = self._banded(space.weights * np.array([potential - last - _OFF_POLE, half, half]))
            large = np.einsum("pa,pa->p", self._tables[0], self.coefficients[self._indices])
            source = np.bincount(self._indices.ravel(), (self._tables[0] * (space.weights * large)[:, None]).ravel())
            solution = solve_banded((degree, degree), matrix, source[1:-1], check_finite=False)
            self.coefficients = np.pad(solution / np.abs(solution).max(), 1)
            density = self._density(potential)
            if abs(self.energy - last) < _STATE_TOLERANCE:
                break
        return density


def solve_dirac_atom(
    space: AtomicSpace, levels: Sequence[Level], orbitals: Reals, start: Reals, reach: float
) -> DiracPotentials:
    """Solve the LDA atom with Dirac cores self-consistently, and find the correction that ZORA needs in it.

    `levels`, `orbitals` (splines, levels) and the electrons' potential `start` are those of the LDA atom with plain
    ZORA. `reach` is the range of ZORA's weight.
    """
    # A core shell with l > 0 splits into j = l - ½ (κ = l) and j = l + ½ (κ = -l - 1). For l = 0 the equations agree.
    states = [
        State(space, level, kappa, orbital)
        for level, orbital in zip(levels, orbitals.T, strict=True)
        for kappa in ((level.l, -level.l - 1) if level.l and level.eigenvalue < _CORE_LEVEL else (None,))
    ]

    def potential_of(density: Reals) -> Reals:
        """Return the Hartree potential plus the LDA's exchange-correlation potential."""
        _, mean_field = space.interaction(density, slope=np.zeros_like(density), xc="lda")  # an LDA ignores the slope
        return mean_field[: len(density)]  # the potential is the first of the mean field's three parts

    screening, mixer, metric = start, Mixer(damping=_DAMPING, depth=_DEPTH), None
    for _ in range(_MOST_STEPS):
        electrons = np.sum([state.occupation * state.solve(space.nuclear + screening) for state in states], axis=0)
        metric = space.weights * electrons / (space.weights @ electrons) if metric is None else metric
        residual = potential_of(electrons / (4 * np.pi * space.r**2)) - screening
        if residual @ (metric * residual) < _TOLERANCE**2:
            break
        screening = mixer.next(screening, residual, metric * residual)
    else:
        raise RuntimeError("the free atom with Dirac cores did not converge")

    # Solve ZORA once in that potential. This gives ρ_ZORA.
    ns, ells, occupations, _ = np.array(levels).T
    one_body = space.one_body_matrices(zora_weight(space.nuclear + screening, space.r, reach), int(ells.max()))
    hamiltonians = one_body + space.potential_matrix(screening, flux=np.zeros_like(screening))
    vectors = np.array([graded_eigenpairs(hamiltonian)[1] for hamiltonian in hamiltonians])
    density = space.density(vectors[ells.astype(int), :, (ns - ells - 1).astype(int)].T, occupations)[0]
    return DiracPotentials(screening, screening - potential_of(density))
