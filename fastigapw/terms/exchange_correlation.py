"""The exchange-correlation energy ∫ e(ρ, |∇ρ|²), with its potential in weak form: ∫ e_ρ δρ + h·∇δρ, h = 2 e_σ ∇ρ.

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
        series, parts = self.fields.split(density)
        energy, outside = self._outside(series)
        inside = []
        for patch, part in zip(self.fields.patches, parts, strict=True):
            own, load, flux = self._inside(patch, part)
            if flux is not None:
                jump, on_series = patch.jump(flux, self.fields.modes, series, part, load)
                own, outside = own + jump, outside + on_series
            energy += own
            inside.append(load)
        return energy, self.fields.join(outside, inside)

    def _outside(self, series: Array) -> tuple[float, Array]:
        """Each factor is cut to a series before it is masked. The load is then an exact integral over Ω_out,
        which is what keeps nearly dependent waves from becoming ghost states."""
        fields, grid = self.fields, self.fields.grid
        derivatives = list(1j * fields.modes.vectors.T) if needs_gradient(self.xc) else []
        gradient = [grid.values(derivative * series) for derivative in derivatives]
        sigma = np.sum([component**2 for component in gradient], axis=0) if gradient else None
        energy, by_density, by_sigma = evaluate_functional(self.xc, grid.values(series), sigma)
        load = fields.series_load(grid.series(by_density))
        if by_sigma is not None:
            for derivative, component in zip(derivatives, gradient, strict=True):
                load -= derivative * fields.series_load(grid.series(2 * by_sigma * component))
        return float(np.vdot(fields.grid_mask, energy)) * fields.modes.cell.volume / math.prod(grid.shape), load

    def _inside(self, patch: Patch, part: Reals) -> tuple[float, Reals, Reals | None]:
        """The energy, the load and h."""
        gradient = patch.grid_gradient(part) if needs_gradient(self.xc) else None
        sigma = None if gradient is None else np.einsum("i...,i...->...", gradient, gradient)
        energy, by_density, by_sigma = evaluate_functional(self.xc, patch.grid_values(part), sigma)
        load, flux = patch.grid_load(patch.grid_weights * by_density), None
        if gradient is not None and by_sigma is not None:
            flux = 2 * by_sigma * gradient
            load += patch.gradient_load(patch.grid_weights * flux)
        return float(np.vdot(patch.grid_weights, energy)), load, flux

    def evaluate(self, density: Reals, points: Reals) -> Reals:
        """e_ρ - ∇·h, by central differences of the density within the region that holds each point."""
        series, parts = self.fields.split(density)
        potential = np.empty(len(points))
        for number, which, local in self.fields.locate(points):

            def sample(at: Reals, number: int | None = number) -> Reals:
                if number is None:
                    return self.fields.modes.evaluate(series, at)
                return self.fields.patches[number].evaluate_field(parts[number], at)

            if not needs_gradient(self.xc):
                potential[which] = evaluate_functional(self.xc, sample(local))[1]
                continue
            steps = _STEP * np.eye(3)

            def derivatives(at: Reals, steps: Reals = steps) -> tuple[Reals, Reals]:
                gradient = np.array([sample(at + step) - sample(at - step) for step in steps]) / (2 * _STEP)
                _, by_density, by_sigma = evaluate_functional(self.xc, sample(at), (gradient**2).sum(axis=0))
                return by_density, 2 * gradient * by_sigma

            flows = [derivatives(local + step)[1][s] - derivatives(local - step)[1][s] for s, step in enumerate(steps)]
            potential[which] = derivatives(local)[0] - np.sum(flows, axis=0) / (2 * _STEP)
        return potential
