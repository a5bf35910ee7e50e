"""The exchange-correlation energy ∫ e(ρ, ∇ρ), with its potential in weak form: ∫ e_ρ δρ + h·∇δρ, h = ∂e/∂∇ρ.

The density may jump a little across an interface. The term ∮ h·n (ρ_out - ρ_in) counts that jump as the gradient it is,
which keeps the energy's error of second order.
"""

from collections.abc import Callable

import numpy as np

from fastigapw.arrays import Array, Reals
from fastigapw.functionals import evaluate_functional, needs_gradient
from fastigapw.hybrid.patch import Patch
from fastigapw.model.derivatives import Derivatives
from fastigapw.terms.term import Term

_STEP = 1e-3  # bohr, for the potential at a point
_PROBE = 1e-3  # bohr⁻¹: times the jump, a change of the slope in which h is linear
# The change of h is left out where the jump is this share of the density, or that is so thin: it would be unstable.
_LARGE_JUMP, _THIN = 0.2, 1e-5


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
            own, load[:], outside = self._inside(patch, part, series)
            energy += own
            on_series += outside
        return energy, loads

    @property
    def _axes(self) -> list[Array]:
        """What differentiates a series along each, if the functional has a gradient."""
        return list(1j * self.fields.modes.vectors.T) if needs_gradient(self.xc) else []

    def _on_grid(self, series: Array) -> tuple[Reals, Reals, Reals, Reals]:
        """The gradient, e, the potential and h."""
        grid, axes = self.fields.grid, self._axes
        values, gradient = np.empty((len(series), *grid.shape)), np.empty((len(series), len(axes), *grid.shape))
        for row, own in enumerate(series):
            values[row] = grid.values(own)
            for number, axis in enumerate(axes):
                gradient[row, number] = grid.values(axis * own)
        energy, potential, flux = evaluate_functional(self.xc, values, gradient)
        return gradient, energy, potential, gradient if flux is None else flux

    def _loads(self, potential: Reals, flux: Reals, masked: Callable[[Reals], Array]) -> Array:
        loads, axes = np.array(list(map(masked, potential))), self._axes
        for load, own in zip(loads, flux, strict=True):
            for axis, component in zip(axes, own, strict=True):
                load -= axis * masked(component)
        return loads

    def _outside(self, series: Array) -> tuple[float, Array]:
        """Each factor is cut to a series before it is masked. The load is then an exact integral over Ω_out,
        which is what keeps nearly dependent waves from becoming ghost states."""
        fields, (_, energy, potential, flux) = self.fields, self._on_grid(series)
        loads = self._loads(potential, flux, lambda values: fields.series_load(fields.grid.series(values)))
        return float(np.vdot(fields.grid_mask, energy)) * fields.modes.cell.volume / energy.size, loads

    def derivatives(self, density: Reals) -> tuple[Derivatives, Array]:
        fields, motion, (series, parts) = self.fields, self.form.motion, self.fields.split(density)
        (gradient, energy, potential, flux), mask = self._on_grid(series), fields.modes.cell.volume * fields.grid_mask
        derivatives = motion.outside_integral(fields.mask_grid.modes, fields.mask_grid.series(energy))
        slopes = self._loads(potential, flux, lambda values: fields.grid.series(mask * values))
        if not needs_gradient(self.xc):
            return derivatives, slopes
        weights = []
        for patch, part in zip(fields.patches, parts, strict=True):
            values, slope = (own[..., -1, :] for own in self._on_patch(patch, part))
            surface, on_surface = patch.surface(fields.modes), evaluate_functional(self.xc, values, slope)[2]
            assert surface is not None and on_surface is not None
            weights.append(surface.areas * on_surface[:, 0])
            slopes += list(map(surface.series_load, weights[-1]))
        for row, own in enumerate(series):
            stretch = (mask * flux[row]).reshape(3, -1) @ gradient[row].reshape(3, -1).T / energy.size
            derivatives += motion.jumps(own, [each[row] for each in weights]).plus_strain(-stretch)
        return derivatives, slopes

    def _on_patch(self, patch: Patch, part: Reals) -> tuple[Reals, Reals]:
        """The density and, if it is needed, its gradient."""
        values = np.array(list(map(patch.grid_values, part)))
        return values, np.array(list(map(patch.grid_gradient, part))) if needs_gradient(self.xc) else values[:, :0]

    def _inside(self, patch: Patch, part: Reals, series: Array) -> tuple[float, Reals, Array | float]:
        """The energy, the patch's load, and the load that its surface puts on the series."""
        values, gradient = self._on_patch(patch, part)
        per_volume, potential, flux = evaluate_functional(self.xc, values, gradient)
        energy, on_values = float(np.vdot(patch.grid_weights, per_volume)), patch.grid_weights * potential
        if flux is None:
            return energy, np.array(list(map(patch.grid_load, on_values))), 0.0
        on_gradient, outside = patch.grid_weights * flux, np.zeros(series.shape, complex)
        if (surface := patch.surface(self.fields.modes)) is not None:
            jump, weights = np.array(list(map(surface.jump, series, part))), surface.areas * flux[:, 0, -1]
            energy += float(np.vdot(weights, jump))
            outside += list(map(surface.series_load, weights))
            on_values[:, -1] -= weights
            if self.form.has_exact_jumps:
                by_density, by_gradient = self._flux_response(values[:, -1], gradient[:, :, -1], jump)
                on_values[:, -1] += surface.areas * by_density
                on_gradient[:, :, -1] += surface.areas * by_gradient
        pairs = zip(on_values, on_gradient, strict=True)
        return (
            energy,
            np.array([patch.grid_load(first) + patch.gradient_load(second) for first, second in pairs]),
            outside,
        )

    def _flux_response(self, density: Reals, gradient: Reals, jump: Reals) -> tuple[Reals, Reals]:
        """The derivatives of h·n times a fixed jump. So e's own change if the jump is added to the slope."""
        least, step = density[0] - np.abs(density[1:]).sum(axis=0), np.zeros_like(gradient)
        step[:, 0] = _PROBE * jump * least**2 / (least**2 + (jump**2).sum(axis=0) / _LARGE_JUMP**2 + _THIN**2)
        (_, potential, flux), (_, other_potential, other_flux) = (
            evaluate_functional(self.xc, density, gradient + own) for own in (step, -step)
        )
        assert flux is not None and other_flux is not None
        return (potential - other_potential) / (2 * _PROBE), (flux - other_flux) / (2 * _PROBE)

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
