"""The exchange-correlation energy ∫ e(ρ, ∇ρ), with its potential in weak form: ∫ e_ρ δρ + h·∇δρ, h = ∂e/∂∇ρ.

The density may jump a little across an interface. The term ∮ h·n (ρ_out - ρ_in) counts that jump as the gradient it is,
which keeps the energy's error of second order.
"""

import math

import numpy as np

from fastigapw.arrays import Array, Reals
from fastigapw.functionals import evaluate_functional, needs_gradient
from fastigapw.hybrid.patch import Patch
from fastigapw.terms.term import Term

_STEP = 1e-3  # bohr, for the potential at a point


class ExchangeCorrelation(Term):
    name = "exchange_correlation"

    @property
    def xc(self) -> str:
        return self.form.basis.model.xc

    def __call__(self, density: Reals) -> tuple[float, Reals]:
        loads = np.zeros_like(density)
        (series, parts), (on_series, on_parts) = self.fields.split(density), self.fields.split(loads)
        energy, on_series[:] = self._outside(series)
        for patch, part, load in zip(self.fields.patches, parts, on_parts, strict=True):
            own, load[:], fluxes = self._inside(patch, part)
            energy += own
            for row, flux in enumerate(() if fluxes is None else fluxes):
                jump, outside = patch.jump(flux, self.fields.modes, series[row], part[row], load[row])
                energy += jump
                on_series[row] += outside
        return energy, loads

    def _outside(self, series: Array) -> tuple[float, Array]:
        """Each factor is cut to a series before it is masked. The load is then an exact integral over Ω_out,
        which is what keeps nearly dependent waves from becoming ghost states."""
        fields, grid = self.fields, self.fields.grid
        derivatives = list(1j * fields.modes.vectors.T) if needs_gradient(self.xc) else []
        values, gradient = np.empty((len(series), *grid.shape)), np.empty((len(series), len(derivatives), *grid.shape))
        for row, own in enumerate(series):
            values[row] = grid.values(own)
            for axis, derivative in enumerate(derivatives):
                gradient[row, axis] = grid.values(derivative * own)
        energy, potential, flux = evaluate_functional(self.xc, values, gradient)
        loads = np.array([fields.series_load(grid.series(own)) for own in potential])
        for load, own in zip(loads, () if flux is None else flux, strict=False):
            for derivative, component in zip(derivatives, own, strict=True):
                load -= derivative * fields.series_load(grid.series(component))
        return float(np.vdot(fields.grid_mask, energy)) * fields.modes.cell.volume / math.prod(grid.shape), loads

    def _inside(self, patch: Patch, part: Reals) -> tuple[float, Reals, Reals | None]:
        """The energy, the load and h."""
        gradient = np.array([patch.grid_gradient(own) for own in part]) if needs_gradient(self.xc) else None
        energy, potential, flux = evaluate_functional(self.xc, np.array(list(map(patch.grid_values, part))), gradient)
        loads = np.array([patch.grid_load(patch.grid_weights * own) for own in potential])
        if flux is not None:
            loads += [patch.gradient_load(patch.grid_weights * own) for own in flux]
        return float(np.vdot(patch.grid_weights, energy)), loads, flux

    def evaluate(self, density: Reals, points: Reals) -> Reals:
        """e_ρ - ∇·h, by central differences of the density within the region that holds each point."""
        series, parts = self.fields.split(density)
        potential = np.empty((len(density), len(points)))
        for number, which, local in self.fields.locate(points):

            def sample(at: Reals, number: int | None = number) -> Reals:
                if number is None:
                    return np.array([self.fields.modes.evaluate(own, at) for own in series])
                return np.array([self.fields.patches[number].evaluate_field(own, at) for own in parts[number]])

            if not needs_gradient(self.xc):
                potential[:, which] = evaluate_functional(self.xc, sample(local))[1]
                continue
            steps = _STEP * np.eye(3)

            def derivatives(at: Reals, steps: Reals = steps) -> tuple[Reals, Reals]:
                gradient = np.stack([sample(at + step) - sample(at - step) for step in steps], axis=1) / (2 * _STEP)
                _, by_density, flux = evaluate_functional(self.xc, sample(at), gradient)
                assert flux is not None
                return by_density, flux

            flows = [
                (derivatives(local + step)[1] - derivatives(local - step)[1])[:, s] for s, step in enumerate(steps)
            ]
            potential[:, which] = derivatives(local)[0] - np.sum(flows, axis=0) / (2 * _STEP)
        return potential
