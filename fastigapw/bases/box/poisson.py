"""Poisson's equation in the states' own spline space, by conjugate gradients.

The splines resolve the density's cusp, and as a Galerkin solution its errors in the energy and in the
eigenvalues are of second order.
"""

from __future__ import annotations

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.solvers.preconditioners import KineticInverse

_MOST_STEPS = 500


class GalerkinPoisson:
    """-ΔV = 4π(ρ - mean ρ), with V of zero mean. Each solve starts from the last."""

    def __init__(self, inverse: KineticInverse) -> None:
        self._inverse, self._space = inverse, inverse.space
        self._free = self._space.hamiltonian(self._space.discretisation.no_potential)
        self._solution = np.zeros((self._space.size, 1))
        self._integral = self._space.state_moments(self._space.basis.fields.integral)[:, None]

    def _apply(self, vector: Reals) -> Reals:
        """½ of the Laplacian, with the mean pinned to zero."""
        pin = self._inverse.least_shift / self._space.basis.model.cell.volume
        return self._free.apply(vector)[0] + pin * self._integral * np.vdot(self._integral, vector)

    def potential(self, density: Reals) -> Reals:
        basis, fields = self._space.basis, self._space.basis.fields
        mean = fields.integral @ density / basis.model.cell.volume
        source = 2 * np.pi * (self._space.state_moments(fields.load(density))[:, None] - mean * self._integral)
        solution = self._solution
        residual = source - self._apply(solution)
        direction, previous = np.zeros_like(source), 1.0
        for _ in range(_MOST_STEPS):
            correction = self._inverse(self._free.potential, residual, np.zeros(1))
            error = float(np.vdot(residual, correction))
            if error <= max(basis.precision**2, 1e-22 * np.vdot(source, solution)):
                field = self._space.state_field(solution[:, 0])
                return field - fields.integral @ field / basis.model.cell.volume * fields.one
            direction, previous = correction + error / previous * direction, error
            applied = self._apply(direction)
            step = error / np.vdot(direction, applied)
            solution += step * direction
            residual -= step * applied
        raise ArithmeticError(f"Poisson's equation did not converge in {_MOST_STEPS} steps")
