"""Angular tables of a sphere: Gaunt numbers, a quadrature grid, and Fourier series as sums of harmonics."""

from functools import cached_property, lru_cache

import numpy as np

from fastigapw.arrays import Array, Indices, Reals
from fastigapw.hybrid.modes import Modes
from fastigapw.numerics.harmonics import angular_rule, degrees, harmonic_gradients, real_harmonics


class AngularSpace:
    """States have harmonics up to `lmax`; densities and potentials up to `field_lmax`."""

    def __init__(self, lmax: int) -> None:
        self.lmax, self.field_lmax = lmax, lmax + 1
        self.degrees, self.field_degrees = degrees(lmax), degrees(self.field_lmax)
        self.directions, self.weights = angular_rule(2 * self.field_lmax + 5)
        self.harmonics = real_harmonics(self.directions, self.field_lmax)

    @cached_property
    def gradients(self) -> Reals:
        return harmonic_gradients(self.directions, self.field_lmax)

    @cached_property
    def gaunt(self) -> tuple[Indices, Reals]:
        """The triples (h, h', H) with h ≥ h' whose ∫ Y_h Y_h' Y_H is not zero, and those integrals."""
        directions, weights = angular_rule(2 * self.lmax + self.field_lmax)
        harmonics = real_harmonics(directions, self.field_lmax)
        triples, numbers = [], []
        for left in range(len(self.degrees)):
            integrals = (harmonics[:, : left + 1].T * (weights * harmonics[:, left])) @ harmonics
            right, third = np.nonzero(np.abs(integrals) > 1e-12)
            triples.append(np.column_stack([np.full(len(right), left), right, third]))
            numbers.append(integrals[right, third])
        return np.concatenate(triples), np.concatenate(numbers)


@lru_cache(maxsize=8)
def angular_space(lmax: int) -> AngularSpace:
    return AngularSpace(lmax)


@lru_cache(maxsize=8)
def lowering_matrices(lmax: int) -> Reals:
    """D such that the derivative of r^l Y_h along an axis is r^(l-1) Σ D[axis, h, h'] Y_h'."""
    directions, weights = angular_rule(2 * lmax + 1)
    values = real_harmonics(directions, lmax)
    gradients = harmonic_gradients(directions, lmax) + directions.T[:, :, None] * values * degrees(lmax)
    return (gradients.transpose(0, 2, 1) * weights) @ values


class HarmonicExpansion:
    """exp(i q·r) = 4π Σ i^l j_l(qr) Y_L(q) Y_L(r) about `centre`, for real series.

    A `table[l, row, q]` stands where j_l does. It runs over `lengths`: one of each pair ±q, from q = 0 on.
    """

    def __init__(self, modes: Modes, centre: Reals, lmax: int) -> None:
        self._half = slice(modes.zero, None)
        self.lengths, self._vectors = modes.lengths[self._half], modes.vectors[self._half]
        if ("harmonics", lmax) not in modes.tables:
            harmonics = 4 * np.pi * real_harmonics(modes.vectors[self._half], lmax)
            blocks = [np.ascontiguousarray(harmonics[:, ell**2 : (ell + 1) ** 2]) for ell in range(lmax + 1)]
            modes.tables["harmonics", lmax] = blocks
        self._harmonics = modes.tables["harmonics", lmax]
        self._phases = modes.phases(centre)[self._half]

    def _real_parts(self, series: Array) -> tuple[Reals, ...]:
        """Of i^l times the series about the centre, for l from 0 to 3. Each q counts for -q too."""
        shifted = 2 * series[self._half] * self._phases.conj()
        shifted[0] /= 2
        return shifted.real, -shifted.imag, -shifted.real, shifted.imag

    def project(self, series: Array, table: Reals) -> Reals:
        """Coefficients of shape (rows, harmonics)."""
        parts = self._real_parts(series)
        return np.hstack([(table[ell] * parts[ell % 4]) @ block for ell, block in enumerate(self._harmonics)])

    def synthesise(self, coefficients: Reals, table: Reals) -> Array:
        """The adjoint of `project`."""
        parts = np.zeros((4, len(self.lengths)))
        for ell, block in enumerate(self._harmonics):
            parts[ell % 4] += np.einsum("rq,rq->q", table[ell], coefficients[:, ell**2 : (ell + 1) ** 2] @ block.T)
        half = (parts[0] - parts[2] - 1j * (parts[1] - parts[3])) * self._phases
        return np.concatenate([half[:0:-1].conj(), half])

    def derivatives(self, series: Array, coefficients: Reals, table: Reals, raised: Reals) -> tuple[Reals, Reals]:
        """Of `coefficients` · `project`, by the centre and by a strain.

        For each t_l of `table[l, q]`, `raised` has q t' - l t.
        """
        parts, lmax = self._real_parts(series), len(self._harmonics) - 1
        pull, along, across = np.zeros(len(self.lengths)), np.zeros(len(self.lengths)), np.zeros((3, len(self.lengths)))
        rows = np.vstack([coefficients, coefficients @ lowering_matrices(lmax)])
        for ell, block in enumerate(self._harmonics):
            sums = rows[: 4 if ell < lmax else 1, ell**2 : (ell + 1) ** 2] @ block.T
            pull += sums[0] * table[ell] * parts[(ell + 1) % 4]
            along += sums[0] * raised[ell] * parts[ell % 4]
            if ell < lmax:
                across += sums[1:] * (table[ell + 1] * parts[(ell + 1) % 4])
        directions = self._vectors.T / np.maximum(self.lengths, 1e-300)
        return pull @ self._vectors, -directions @ (along * directions + across).T
