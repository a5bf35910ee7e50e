"""Condense a muffin-tin sphere into augmented waves, local orbitals and cores, once in its potential for all k-points.

This replaces the sphere's many splines times harmonics by a few unknowns. The basis is discontinuous: the sphere's
functions are not matched to the plane waves, but coupled by flux and penalty terms to the waves' *surface moments* a,
their coefficients of the Y_L on the surface. operator.py gives those terms. H is the sphere's own block, and C a is
what the waves add to Hψ in the sphere, so solving (H - E) ψ + C a = 0 gives the *response* -(H - E)⁻¹ C at the energy
E. It plays the part of LAPW's u_l(r, E), and the reference energy E₀ that of the linearisation energy.

A *mode* is a radial eigenfunction of one l in the spherical potential, with the eigenvalue ε_n and the entry t_n in C.
For each l, an `AngularChannel` from local_orbitals.py gives the counts and the energies for these three steps.

1. Each l is contracted to its lowest `contracted_modes`, and two functions that stand for all the rest. Only this
   contracted basis feels the non-spherical potential, and any nonlocal one.
2. Each l's lowest `local_modes` are polarised by those two potentials, in perturbation theory at the energy
   min(ε_n, E₀). Within the other contracted functions, the response U at E₀ augments the plane waves. The responses
   at a few other energies E are wanted too. By the resolvent identity, U(E) = U + (E - E₀)(H - E₀)⁻¹ U(E). On the
   right, U(E) is approximated by the response in the spherical potential. So one factorisation serves all energies.
3. H is diagonalised among the polarised modes and those further responses. The states that come from core modes are
   the cores, and the rest are the local orbitals Φ. Unlike LAPW's, they need not vanish on the surface. U is made
   orthogonal to them all.

A state with the surface moments a and the local coefficients b is then U a + Φ b in the sphere. A *reduced* column
holds a and then b. An *uncondensed* column holds the coefficients of all the sphere's splines times harmonics.
"""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastigapw.arrays import Array, Reals, as_reals, real_product
from fastigapw.bases.sphere.confined_waves import confined_waves
from fastigapw.bases.sphere.local_orbitals import AngularChannel, reference_energy
from fastigapw.bases.sphere.operator import HarmonicCoupling, NonlocalPart, SphereOperator
from fastigapw.bases.sphere.patch import Y00
from fastigapw.bases.sphere.products import RadialFunctions, SphereProducts
from fastigapw.hamiltonian.blocks import Coupling
from fastigapw.hamiltonian.condensed_block import CentredWaves, CondensedBlock
from fastigapw.hamiltonian.regulariser import Regulariser
from fastigapw.runtime.cache import Cache
from fastigapw.spaces.waves import PlaneWaves

_TAIL = 2  # functions that stand for the higher modes of each l: their response, and its derivative by the energy
_POLARISING_STEPS = 2  # the order of the perturbation series in the non-spherical potential
_SPARE_TRIAL_STATES = 3  # beyond a neutral atom's Z/2; more cost as much as they save


class _Contraction(NamedTuple):
    """The contracted functions of one l, as (radial functions, contracted), with their eigenvalues and couplings."""

    functions: Reals
    levels: Reals
    couplings: Reals


def _contracted(levels: Reals, modes: Reals, couplings: Reals, kept: int, energy: float) -> _Contraction:
    """Keep the lowest modes φ_n of one l, and replace the rest by Σ_n φ_n t_n / (ε_n - E₀)^p for p = 1 and 2.

    The two sums are combined so that the spherical H stays diagonal. An l with too few modes to gain keeps them all.
    `modes` has the shape (radial functions, modes), `couplings` has the shape (radial functions,), and `energy` is E₀.
    """
    if len(levels) > kept + _TAIL:
        denominators = (levels[kept:] - energy)[:, None] ** np.arange(1, _TAIL + 1)
        span = np.linalg.qr((couplings @ modes[:, kept:])[:, None] / denominators)[0]
        tail, ritz = np.linalg.eigh(span.T * levels[kept:] @ span)
        levels, modes = np.append(levels[:kept], tail), np.hstack([modes[:, :kept], modes[:, kept:] @ span @ ritz])
    return _Contraction(modes, levels, couplings @ modes)


def _for_each_m(blocks: Sequence[Reals]) -> Reals:
    """Return the block-diagonal matrix that repeats the block of each l 2l + 1 times."""
    rows, columns = (sum((2 * ell + 1) * block.shape[axis] for ell, block in enumerate(blocks)) for axis in (0, 1))
    matrix, row, column = np.zeros((rows, columns)), 0, 0
    for ell, block in enumerate(blocks):
        for _ in range(2 * ell + 1):
            matrix[row : row + len(block), column : column + block.shape[1]] = block
            row, column = row + len(block), column + block.shape[1]
    return matrix


class CondensedSphere(CondensedBlock):
    """A sphere solved in a `potential`, which is in the dual basis, and in any nonlocal potentials, the `nonlocals`.

    `CondensedBlock` says what each method returns. With the couplings C, of shape (contracted functions, harmonics),
    the Hamiltonian gets from the sphere

        wave_energy  = Uᵀ H U + Uᵀ C + Cᵀ U + diag(extra_penalty)     (harmonics, harmonics)
        wave_overlap = Uᵀ U                                           (harmonics, harmonics)
        traces       = (H U + C)ᵀ Φ                                   (harmonics, local orbitals)
        levels       = the diagonal of Φᵀ H Φ                         (local orbitals,)

    `traces` is the T of hamiltonian/condensed_block.py, which couples the surface moments to the local orbitals.
    `extra_penalty` is the part of the penalty on a_L² that the plane waves' own block lacks (see `SphereOperator`).
    `_basis` is [U, Φ] and `_cores` has the core states, both as columns over the contracted functions.
    """

    def __init__(
        self, operator: SphereOperator, channels: list[AngularChannel], potential: Reals, nonlocals: list[NonlocalPart]
    ) -> None:
        self._operator, self._patch, radial = operator, operator.patch, operator.patch.radial
        self._identity, self._following = object(), Cache()  # as a key, the identity keeps no old sphere alive
        # `spherical` is V(r) times the radial weights. `energy` is E₀, with the same zero as the eigenvalues.
        spherical, ells = Y00 * potential[:, 0], operator.patch.angular.degrees
        energy = reference_energy(radial, spherical)
        contractions = [
            _contracted(*spectrum, operator.radial.couplings[radial.of(ell)], channels[ell].contracted_modes, energy)
            for ell, spectrum in enumerate(operator.radial.spectra(spherical))
        ]
        self._functions = [contraction.functions for contraction in contractions]
        values = np.hstack([radial.values[:, radial.of(ell)] @ of_l for ell, of_l in enumerate(self._functions)])
        offsets = np.cumsum([0, *(of_l.shape[1] for of_l in self._functions)])
        self._products = SphereProducts(RadialFunctions(values, offsets), self._patch.angular)

        # The spherical part of H is diagonal in the contracted basis, and is added after the polarisation.
        non_spherical = potential.copy()
        non_spherical[:, 0] = 0
        matrix = self._products.potential_matrix(non_spherical)
        for orbitals, strengths in nonlocals:
            contracted = self._contract(orbitals)
            matrix += contracted @ strengths @ contracted.T
        diagonal = np.concatenate([contractions[ell].levels for ell in ells])
        counts = [len(contraction.levels) for contraction in contractions]
        is_local = np.concatenate([np.arange(counts[ell]) < channels[ell].local_modes for ell in ells])
        polarised = _polarised(matrix, diagonal, is_local, energy)
        matrix[np.diag_indices_from(matrix)] += diagonal
        couplings = _for_each_m([contraction.couplings[:, None] for contraction in contractions])
        sources = _for_each_m([_responses(*pair, energy) for pair in zip(contractions, channels, strict=True)])
        # One solve gives U = -(H - E₀)⁻¹ C and, for the other energies, (H - E₀)⁻¹ U(E) of step 2.
        responses = _solved(matrix, ~is_local, energy, np.hstack([-couplings, sources]))
        augmented, other_responses = np.split(responses, [len(ells)], axis=1)

        # The cores and the local orbitals diagonalise H in their common span.
        span = np.linalg.qr(np.hstack([polarised, other_responses]))[0]
        eigenvalues, eigenvectors = np.linalg.eigh(span.T @ matrix @ span)
        states = span @ eigenvectors
        is_core = _are_cores(states, np.concatenate([np.arange(counts[ell]) < channels[ell].cores for ell in ells]))
        self.core_levels, self.levels = eigenvalues[is_core], eigenvalues[~is_core]
        self._cores, local = np.compress(is_core, states, axis=1), np.compress(~is_core, states, axis=1)
        augmented -= span @ (span.T @ augmented)
        self._basis = np.hstack([augmented, local])
        applied, on_surface = matrix @ augmented + couplings, couplings.T @ augmented
        self.traces = applied.T @ local
        self.wave_energy = augmented.T @ applied + on_surface + np.diag(operator.extra_penalty)
        self.wave_overlap = augmented.T @ augmented

    def rotated(self, operator: SphereOperator, rotation: Reals) -> CondensedSphere:
        """Return this solution, rotated onto the equivalent atom that has this `operator`.

        `rotation` is the matrix over the field harmonics that takes this atom's V_L to that atom's.
        """
        image, count, starts = copy.copy(self), len(self.traces), self._products.starts
        image._operator, image._patch, rotation = operator, operator.patch, rotation[:count, :count]
        image._identity, image._following = object(), Cache()
        # The rows of every function rotate. U has a column for each surface moment, so its columns rotate too.
        columns = np.hstack([self._basis[:, :count] @ rotation.T, self._basis[:, count:], self._cores])
        for ell in range(len(self._functions)):
            of_l, rows = slice(ell**2, (ell + 1) ** 2), columns[starts[ell**2] : starts[(ell + 1) ** 2]]
            rows[:] = (rotation[of_l, of_l] @ rows.reshape(2 * ell + 1, -1)).reshape(rows.shape)
        image._basis, image._cores = map(np.ascontiguousarray, np.split(columns, [self._basis.shape[1]], axis=1))
        image.traces = rotation @ self.traces
        image.wave_energy = rotation @ self.wave_energy @ rotation.T
        image.wave_overlap = rotation @ self.wave_overlap @ rotation.T
        return image

    def _by_l(self, matrices: Sequence[Reals], columns: Array) -> Array:
        """Apply the matrix of each l to the rows of each of its harmonics."""
        block, parts, end = as_reals(columns), [], 0
        for ell, matrix in enumerate(matrices):
            start, end = end, end + (2 * ell + 1) * matrix.shape[1]
            of_l = block[start:end].reshape(2 * ell + 1, matrix.shape[1], block.shape[1])
            parts.append((matrix @ of_l).reshape((2 * ell + 1) * len(matrix), block.shape[1]))
        return np.concatenate(parts).view(columns.dtype)

    def _contract(self, coefficients: Array) -> Array:
        """Project uncondensed columns onto the contracted functions."""
        return self._by_l([functions.T for functions in self._functions], coefficients)

    def expanded(self, reduced: Array) -> Array:
        return self._by_l(self._functions, real_product(self._basis, reduced))

    def core_states(self) -> Reals:
        return self._by_l(self._functions, self._cores)

    def on_cores(self, uncondensed: Array) -> Array:
        return real_product(self._cores.T, self._contract(uncondensed))

    def overlaps(self, uncondensed: Array) -> Array:
        return real_product(self._basis.T, self._contract(uncondensed))

    def following(self, earlier: CondensedSphere) -> Reals:
        def matrix() -> Reals:
            overlaps = [new.T @ old for new, old in zip(self._functions, earlier._functions, strict=True)]
            return np.asarray(self._basis[:, len(self.traces) :].T @ self._by_l(overlaps, earlier._basis))

        return self._following.fetch(earlier._identity, matrix)  # all k-points ask for the same one

    def inverted(self, uncondensed: Array) -> Array:
        signs: Array = (-1.0) ** self._patch.angular.degrees[self._patch.labels[0]]
        return signs[:, None] * uncondensed

    def density(self, reduced: Reals, core_occupation: float) -> Reals:
        if reduced.shape[1] > len(reduced):  # with many states, this order of the same product is cheaper
            matrix = self._basis @ (reduced @ reduced.T) @ self._basis.T
        else:
            contracted = self._basis @ reduced
            matrix = contracted @ contracted.T
        return self._products.density(matrix + core_occupation * self._cores @ self._cores.T)

    @property
    def table_key(self) -> Hashable:
        """The key under which equal spheres share their tables of plane waves."""
        return self._patch.radial

    def surface_waves(self, waves: PlaneWaves) -> CentredWaves:
        return self._operator.surface_waves(waves)

    def confined_waves(self, waves: PlaneWaves, cutoff: float, shift: float, regulariser: Regulariser) -> CentredWaves:
        return confined_waves(self._patch.radius, waves, cutoff, shift, regulariser)

    def coupling(self, moments: Array) -> Coupling:
        return HarmonicCoupling(moments, self.traces, self._operator.extra_penalty)

    def apply(self, states: Array) -> tuple[Array, Array]:
        return self.levels[:, None] * states, states

    def matrices(self) -> tuple[Any, Any]:
        from scipy.sparse import diags_array, eye_array

        return diags_array(self.levels, format="csr"), eye_array(len(self.levels), format="csr")

    def solve(self, residuals: Array, energies: Reals, shifts: Reals) -> Array:
        """Precondition by 1/|ε - λ|, with the floor on |ε - λ| that `SphereBlock.solve` explains."""
        return residuals / np.maximum(np.abs(self.levels[:, None] - energies), shifts.min() / 2)

    def trial_states(self, charge: float, count: int) -> Reals:
        """Return the lowest local orbitals: as many as a neutral atom fills beyond its cores, and a few more."""
        wanted = int(charge / 2) + _SPARE_TRIAL_STATES - len(self.core_levels)
        return np.eye(len(self.levels))[:, : min(count, wanted)]


def _are_cores(states: Reals, is_core_mode: Array) -> Array:
    """Return which states lie most in the core modes, one for each such mode.

    They need not be the lowest. Bismuth's 4f is compact enough for a core, while the 5s beside it may not be.
    """
    weights = np.square(states[is_core_mode]).sum(axis=0)
    return np.isin(np.arange(len(weights)), np.argsort(-weights, kind="stable")[: is_core_mode.sum()])


def _polarised(potential: Reals, levels: Reals, is_local: Array, energy: float) -> Reals:
    """Return the local modes as columns, each with its perturbation series in the other modes.

    Each step sets x_n = -(V x)_n / (ε_n - E) on the other modes n, where V is the matrix `potential`. E is the local
    mode's own eigenvalue, or the reference `energy` if that is lower, which keeps E away from the other ε_n.
    """
    modes = np.eye(len(levels))[:, is_local]
    distances = levels[~is_local, None] - np.minimum(levels[is_local], energy)
    for _ in range(_POLARISING_STEPS):
        modes[~is_local] = -(potential @ modes)[~is_local] / distances
    return modes


def _responses(contraction: _Contraction, channel: AngularChannel, energy: float) -> Reals:
    """Return an orthonormal basis of the spherical responses -t_n / (ε_n - E) at E = E₀ + the channel's offsets.

    It has the shape (contracted functions, energies), and is zero on the local modes.
    """
    low, responses = channel.local_modes, np.zeros((len(contraction.levels), len(channel.offsets)))
    distances = contraction.levels[low:, None] - energy - np.array(channel.offsets)
    responses[low:] = np.linalg.qr(contraction.couplings[low:, None] / distances)[0]
    return responses


def _solved(matrix: Reals, rows: Array, energy: float, sources: Reals) -> Reals:
    """Return (H - energy)⁻¹ `sources`, with the `matrix` H restricted to the mask `rows`. Other rows are zero."""
    shifted = matrix[np.ix_(rows, rows)]
    shifted[np.diag_indices_from(shifted)] -= energy
    solutions = np.zeros(sources.shape)
    solutions[rows] = np.linalg.solve(shifted, sources[rows])
    return solutions
