"""The exchange-correlation energy ∫ e(ρ, ∇ρ), with its potential in weak form: ∫ e_ρ δρ + h·∇δρ, h = ∂e/∂∇ρ.

e_ρ is ∂e/∂ρ. In the code h is `flux`, which has nothing to do with the flux of the DG form. The *spin components* of a
density are the charge ρ and, with spin, the magnetisation m.

The basis is discontinuous, so the density may jump a little at a sphere's surface. With a gradient functional, the term
∮ h·n (ρ_out - ρ_in) counts that jump as the gradient it is, which keeps the energy's error of second order. n is the
outward normal, ρ_out and ρ_in are the density just outside and inside, and h is taken from inside. Boxes have no such
term.

A *layer* is a function on a sphere's surface, held as spherical harmonics, like one radial row of the sphere's field.
On a sphere's grid the last radial row is the surface, and the gradient's first component is the normal one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastigapw.arrays import Array, Reals
from fastigapw.functionals import evaluate_functional, needs_gradient
from fastigapw.model.derivatives import Derivatives
from fastigapw.runtime.spread import spread, summed
from fastigapw.spaces.density import LOCAL, Density, Potential
from fastigapw.spaces.patch import Patch, PatchBoundary
from fastigapw.terms.term import Term

_STEP = 1e-3  # bohr: the step of the central differences that give the potential at a point
_PROBE = 1e-3  # bohr⁻¹: this times the jump is a change of the gradient so small that h is linear in it
# The jump's effect on h would make the potential unstable where the jump is large or either spin's density thin. These
# two set where `_flux_response` damps it.
_LARGE_JUMP = 0.2  # a jump of this share of ρ - |m| halves the effect
_THIN = 1e-5  # bohr⁻³: a ρ - |m| as low as this halves it too


class _PatchTerm(NamedTuple):
    """A patch's energy, and its derivatives by the patch's density and by the interstitial density's layer."""

    energy: float
    potential: Reals
    on_layer: Reals


def _rotated(term: _PatchTerm, _: int, rotation: Reals) -> _PatchTerm:
    """Return the term of an equivalent atom, whose density is this one's rotated."""
    return _PatchTerm(term.energy, term.potential @ rotation.T, term.on_layer @ rotation.T)


def _surface_potential(surfaces: Sequence[PatchBoundary], layers: Sequence[Reals], size: int) -> Array:
    """Turn derivatives by the `layers` on all surfaces into those by the density's `size` Fourier coefficients."""
    return np.asarray(
        summed(lambda n: np.array(list(map(surfaces[n].harmonics_adjoint, layers[n]))), len(surfaces), size)
    )


@dataclass(frozen=True, eq=False)
class ExchangeCorrelation(Term):
    name = "exchange_correlation"
    xc: str

    def __call__(self, density: Density) -> tuple[float, Potential]:
        fields, potential = self.fields, np.zeros_like(density.local)
        (density_g, parts), (potential_g, potential_parts) = fields.split(density.local), fields.split(potential)
        energy, partials_g = self._interstitial(density_g)
        potential_g[:] = self._weak_form(fields.interstitial_dual(partials_g))
        # The interstitial density's layer is appended to each sphere's density as one more radial row. Equivalent atoms
        # are then compared, and share their work, by one array that holds all that their terms depend on.
        surfaces, inputs = self._surfaces(), list(parts)
        for number, layers in enumerate(
            spread(lambda surface: [[surface.harmonics(rho)] for rho in density_g], surfaces)
        ):
            inputs[number] = np.concatenate([parts[number], layers], axis=1)

        def of_patch(number: int) -> _PatchTerm:
            return self._patch_term(fields.patches[number], inputs[number], surfaces[number] if surfaces else None)

        terms = self.form.equivalent_atoms.map(inputs, of_patch, _rotated)
        for term, part in zip(terms, potential_parts, strict=True):
            energy, part[:] = energy + term.energy, term.potential
        potential_g += _surface_potential(surfaces, [term.on_layer for term in terms], density_g.size)
        return energy, Potential({LOCAL: potential})

    def _surfaces(self) -> list[PatchBoundary]:
        """Return each patch's surface, or none for an LDA or for boxes. No basis mixes boxes with spheres."""
        surfaces = (patch.surface(self.fields.gvectors) for patch in self.fields.patches if needs_gradient(self.xc))
        return [surface for surface in surfaces if surface is not None]

    def _with_gradient(self, density_g: Array) -> list[Array]:
        """List each spin component's Fourier coefficients, followed by its gradient's if the functional needs that."""
        axes = 1j * self.fields.gvectors.vectors.T if needs_gradient(self.xc) else ()
        return [function_g for rho in density_g for function_g in (rho, *(axis * rho for axis in axes))]

    def _weak_form(self, partials_g: Array) -> Array:
        """Return the potential in the dual basis, e_ρ(G) - iG·h(G), from the integrals of e_ρ and h with each wave.

        `partials_g` has the shape (spin components, 1 + axes, G-vectors), with no axes for an LDA.
        """
        vectors = self.fields.gvectors.vectors.T[: partials_g.shape[1] - 1]
        return np.asarray(partials_g[:, 0] - 1j * np.einsum("raq,aq->rq", partials_g[:, 1:], vectors))

    def _on_planes(self, values: Reals, components: int) -> tuple[Reals, Reals]:
        """Return e and its derivatives by the functions of `_with_gradient`, from their `values` on grid planes."""
        values = values.reshape(components, -1, *values.shape[1:])
        energy, potential, flux = evaluate_functional(self.xc, values[:, 0], values[:, 1:])
        partials = potential if flux is None else np.concatenate([potential[:, None], flux], axis=1)
        return energy, partials.reshape(-1, *energy.shape)

    def _interstitial(self, density_g: Array) -> tuple[float, Array]:
        """Return the interstitial energy, and the Fourier coefficients of e_ρ and h in `_weak_form`'s order.

        e_ρ and h are returned cut at G_max, and the caller multiplies them by the step function Θ. The potential is
        then an exact integral over the interstitial region. Cutting the product with Θ instead would leak potential
        into the spheres. Some combinations of plane waves lie almost wholly there, and would become spurious low states
        ("ghosts", though not those of LAPW's linearisation).
        """
        fields, step_function, energies = self.fields, self.fields.step_values, []

        def on_planes(planes: slice, values: Reals) -> Reals:
            energy, partials = self._on_planes(values, len(density_g))
            energies.append(float(np.vdot(step_function[planes], energy)))
            return partials

        partials_g = fields.grid.through(on_planes, self._with_gradient(density_g))
        energy = math.fsum(energies) * fields.gvectors.cell.volume / step_function.size
        return energy, partials_g.reshape(len(density_g), -1, density_g.shape[1])

    def derivatives(self, density: Density) -> tuple[Derivatives, Array]:
        """Return the energy's derivatives by the geometry, and by the density's interstitial Fourier coefficients.

        At fixed coefficients, with Θ the step function and ε the strain,

            δE = ∫δΘ e - Σ_αβ ε_αβ ∫Θ h_α ∂_βρ + ∮ h·n δρ_out.

        The first term includes the change of the cell's volume. The other two need a gradient functional. δρ_out is the
        change of the interstitial density on a surface that moves through it. The spheres' own integrals do not change.

        Here e_ρ and h are multiplied by Θ before they are cut at G_max, unlike in the potential, because only that
        order gives the exact derivative of the energy on the grid.
        """
        fields, geometry = self.fields, self.form.muffin_tins.geometry
        density_g, parts = fields.split(density.local)
        step_function, volume = fields.step_values, fields.gvectors.cell.volume
        energy = np.empty(step_function.shape)

        def on_planes(planes: slice, values: Reals) -> Reals:
            energy[planes], partials = self._on_planes(values, len(density_g))
            return volume * step_function[planes] * partials

        partials_g = fields.grid.through(on_planes, self._with_gradient(density_g))
        partials_g = partials_g.reshape(len(density_g), -1, density_g.shape[1])
        derivatives, by_density_g = geometry.grid_integral(energy), self._weak_form(partials_g)
        if not (surfaces := self._surfaces()):
            return derivatives, by_density_g

        def on_layer(number: int) -> Reals:
            """Return h·n on a sphere's surface, as the jump term's derivative by the interstitial density's layer."""
            patch = fields.patches[number]
            values, gradient = (array[..., -1, :] for array in self._on_patch(patch, parts[number]))
            flux = evaluate_functional(self.xc, values, gradient)[2]
            assert flux is not None
            return patch.grid_adjoint(surfaces[number].areas * flux[:, 0])

        layers = spread(on_layer, range(len(surfaces)))
        for component, rho in enumerate(density_g):
            # A strain ε changes ∇ρ by -ε∇ρ, which gives a gradient functional the stress term -∫Θ h_α ∂_βρ.
            stretch = (1j * rho * partials_g[component, 1:].conj()).real @ fields.gvectors.vectors
            derivatives += geometry.surface_integrals(rho, [layer[component] for layer in layers]).plus_strain(-stretch)
        return derivatives, by_density_g + _surface_potential(surfaces, layers, density_g.size)

    def _on_patch(self, patch: Patch, part: Reals) -> tuple[Reals, Reals]:
        """Return the density on the patch's grid and, if the functional needs it, its gradient."""
        values = np.array(list(map(patch.grid_values, part)))
        return values, np.array(list(map(patch.grid_gradient, part))) if needs_gradient(self.xc) else values[:, :0]

    def _patch_term(self, patch: Patch, part: Reals, surface: PatchBoundary | None) -> _PatchTerm:
        """Return a patch's energy and its derivatives, with the term of the jump on its surface if that is given.

        `part` is the patch's density. With a surface, the interstitial density's layer follows it along the second
        axis.
        """
        part, layers = np.split(part, [len(patch.field_weights)], axis=1)
        values, gradient = self._on_patch(patch, part)
        per_volume, potential, flux = evaluate_functional(self.xc, values, gradient)
        energy, on_values = float(np.vdot(patch.grid_weights, per_volume)), patch.grid_weights * potential
        on_layer = np.zeros((len(part), part.shape[-1]))
        if flux is None:
            return _PatchTerm(energy, np.array(list(map(patch.grid_adjoint, on_values))), on_layer)
        on_gradient = patch.grid_weights * flux
        if surface is not None:
            # The jump term depends on ρ_out, on ρ_in, and through h on the density and its gradient inside.
            # `weights` is h·n times each surface point's area, so the term is Σ weights × jump.
            jump, weights = patch.grid_values(layers[:, 0] - part[:, -1]), surface.areas * flux[:, 0, -1]
            energy, on_layer = energy + float(np.vdot(weights, jump)), patch.grid_adjoint(weights)
            on_values[:, -1] -= weights
            by_density, by_gradient = self._flux_response(values[:, -1], gradient[:, :, -1], jump)
            on_values[:, -1] += surface.areas * by_density
            on_gradient[:, :, -1] += surface.areas * by_gradient
        pairs = zip(on_values, on_gradient, strict=True)
        duals = [patch.grid_adjoint(first) + patch.gradient_adjoint(second) for first, second in pairs]
        return _PatchTerm(energy, np.array(duals), on_layer)

    def _flux_response(self, density: Reals, gradient: Reals, jump: Reals) -> tuple[Reals, Reals]:
        """Return the derivatives of (h·n) × jump by the density and by its gradient, at a fixed jump.

        Second derivatives commute, so these are the changes of e_ρ and h when the jump is added to the normal gradient.
        They are found by central differences, and damped by the factor

            s² / (s² + Σ jump² / `_LARGE_JUMP`² + `_THIN`²),

        where s = ρ - |m| is twice the minority spin's density, and the sum is over the spin components.
        """
        minority, step = density[0] - np.abs(density[1:]).sum(axis=0), np.zeros_like(gradient)
        denominator = minority**2 + (jump**2).sum(axis=0) / _LARGE_JUMP**2 + _THIN**2
        step[:, 0] = _PROBE * jump * minority**2 / denominator
        _, potential, flux = evaluate_functional(self.xc, density, gradient + step)
        _, other_potential, other_flux = evaluate_functional(self.xc, density, gradient - step)
        assert flux is not None and other_flux is not None
        return (potential - other_potential) / (2 * _PROBE), (flux - other_flux) / (2 * _PROBE)

    def evaluate(self, density: Density, points: Reals) -> Reals:
        """Return e_ρ - ∇·h, by central differences of the density within the region that holds each point."""
        density_g, parts = self.fields.split(density.local)
        potential = np.empty((len(density_g), len(points)))
        for number, which, local in self.fields.locate(points):

            def sample(at: Reals, number: int | None = number) -> Reals:
                if number is None:
                    return np.array([self.fields.gvectors.evaluate(rho, at) for rho in density_g])
                return np.array([self.fields.patches[number].evaluate_field(rho, at) for rho in parts[number]])

            if not needs_gradient(self.xc):
                potential[:, which] = evaluate_functional(self.xc, sample(local))[1]
                continue
            steps = _STEP * np.eye(3)

            def potential_and_flux(at: Reals, steps: Reals = steps) -> tuple[Reals, Reals]:
                gradient = np.stack([sample(at + step) - sample(at - step) for step in steps], axis=1) / (2 * _STEP)
                _, by_density, flux = evaluate_functional(self.xc, sample(at), gradient)
                assert flux is not None
                return by_density, flux

            differences = (potential_and_flux(local + step)[1] - potential_and_flux(local - step)[1] for step in steps)
            flows = [difference[:, axis] for axis, difference in enumerate(differences)]
            potential[:, which] = potential_and_flux(local)[0] - np.sum(flows, axis=0) / (2 * _STEP)
        return potential
