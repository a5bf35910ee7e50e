"""Forces and stress with spheres. Each part is some Σ_q t_l(|q|) Y_lm(q) exp(iq·τ), so τ and q are all that change."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fastigapw.arrays import Array, Reals, adjoint_product, real_product
from fastigapw.bases.sphere.angular import HarmonicExpansion, lowering_matrices
from fastigapw.bases.sphere.electrostatics import PseudoChargeSolver
from fastigapw.bases.sphere.moving_charges import MovingCharges
from fastigapw.bases.sphere.operator import SphereOperator
from fastigapw.bases.sphere.patch import Y00
from fastigapw.hybrid.basis import Basis
from fastigapw.hybrid.condensed import CondensedSpace
from fastigapw.hybrid.modes import Modes
from fastigapw.hybrid.space import HybridSpace, Space
from fastigapw.model.derivatives import Derivatives
from fastigapw.numerics.harmonics import real_harmonics, spherical_bessel

_CARRYING_WIDTH = 0.45  # of the radius: the width of the Gaussian by which a sphere carries the series near it
_LEAST_CARRIED = 1e-7  # where the Gaussians sum to less, the series stays as it is


class SphereMotion:
    def __init__(
        self, basis: Basis, operators: Sequence[SphereOperator], solver: PseudoChargeSolver, nuclear: Reals
    ) -> None:
        self._basis, self._fields, self._operators, self._nuclear = basis, basis.fields, operators, nuclear
        self._spheres = [operator.patch for operator in operators]
        self._charges = MovingCharges(solver, self.outside_integral)

    def outside_integral(self, modes: Modes, series: Array) -> Derivatives:
        parts = []
        for sphere in self._spheres:
            bessel = _bessel(modes, sphere.radius, 2)
            table, scale = (bessel[:1] + bessel[2:]) / 3, np.array([-(sphere.radius**3) / Y00])
            parts.append(HarmonicExpansion(modes, sphere.centre, 0).derivatives(series, scale, table, -bessel[2:]))
        return Derivatives.of_atoms(parts).plus_strain(modes.cell.volume * float(series[modes.zero].real))

    def surface_penalty(self, modes: Modes, density: Array) -> tuple[float, Derivatives]:
        penalty, parts = 0.0, []
        for sphere, operator in zip(self._spheres, self._operators, strict=True):
            scale, expansion = (
                operator.radial.outer_penalty * sphere.radius**2 / Y00,
                HarmonicExpansion(modes, sphere.centre, 0),
            )
            table, raised = _surface_tables(modes, sphere.radius, 0)
            penalty += scale * float(expansion.project(density, table[:, None])[0, 0])
            parts.append(expansion.derivatives(density, np.array([scale]), table, raised))
        return penalty, Derivatives.of_atoms(parts)

    def jumps(self, series: Array, weights: list[Reals]) -> Derivatives:
        modes, parts = self._fields.modes, []
        for sphere, own in zip(self._spheres, weights, strict=True):
            lmax = sphere.angular.field_lmax
            expansion, tables = (
                HarmonicExpansion(modes, sphere.centre, lmax),
                _surface_tables(modes, sphere.radius, lmax),
            )
            parts.append(expansion.derivatives(series, sphere.grid_load(own), *tables))
        return Derivatives.of_atoms(parts)

    def coupling(self, space: Space, states: Array, energies: Reals) -> Derivatives:
        assert isinstance(space, HybridSpace)
        vectors, waves, parts = space.waves.vectors, states[: space.wave_count], []
        lengths, most = np.sqrt(2 * space.waves.kinetic), max(own.angular.lmax for own in self._spheres)
        harmonics, directions = real_harmonics(vectors, most), vectors / np.maximum(lengths, 1e-300)[:, None]
        lowered = harmonics @ lowering_matrices(most).transpose(0, 2, 1)
        bessels = {own: spherical_bessel(lengths * own, most + 1) for own in {own.radius for own in self._spheres}}
        for number, sphere in enumerate(self._spheres):
            ells, bessel = sphere.angular.degrees, bessels[sphere.radius]
            # The energy changes by the real part of `pulls` times the change of each j_l Y_lm.
            phases = 8 * np.pi / np.sqrt(space.waves.cell.volume) * np.exp(-1j * vectors @ sphere.centre)
            loads = self._surface_loads(space, number, states, energies).T * (-1j) ** ells
            pulls = (phases * space.moment_factors(number))[:, None] * (waves.conj() @ loads)
            own, radial = harmonics[:, : len(ells)], bessel[:, ells]
            values = np.einsum("gh,gh->g", pulls, radial * own)
            along = -lengths * sphere.radius * np.einsum("gh,gh,gh->g", pulls.real, bessel[:, ells + 1], own)
            across = np.einsum("gh,bgh->gb", pulls.real * radial, lowered[:, :, : len(ells)])
            strain = -directions.T @ (along[:, None] * directions + across) - values.real.sum() / 2 * np.eye(3)
            parts.append((values.imag @ vectors, strain))
        return Derivatives.of_atoms(parts)

    def _surface_loads(self, space: HybridSpace, number: int, states: Array, energies: Reals) -> Array:
        """The derivative of c†(H - λM)c by the conjugates of the waves' moments on one surface."""
        inside = states[space.slices[number]]
        if isinstance(space, CondensedSpace):
            surface, block = space.surfaces[number], space.potential.blocks[number]
        else:
            surface = space.wave_operator.surfaces[number]
        moments = adjoint_product(surface.moments, states[: space.wave_count])
        loads: Array = surface.weights[:, None] * moments
        if not isinstance(space, CondensedSpace):
            return loads + real_product(self._operators[number].traces, inside)
        continued = real_product(block.wave_energy, moments) - energies * real_product(block.wave_mass, moments)
        return loads + continued + real_product(block.traces, inside)

    def hartree(self, charge: Reals) -> tuple[Derivatives, Array]:
        fields, charges = self._fields, np.zeros(len(self._spheres))
        potential, through_solver, slope = self._charges.derivatives(fields.load(charge), charge, charges)
        series = fields.split(potential)[0]
        through_mask = self.outside_integral(*fields.product(series, fields.split(charge)[0]))
        return (through_solver + through_mask) * 0.5, (slope + fields.series_load(series)) / 2

    def external(self, charge: Reals) -> Derivatives:
        fields = self._fields
        through_mask = self.outside_integral(
            *fields.product(*(fields.split(own)[0] for own in (self._nuclear, charge)))
        )
        return through_mask + self._of_nuclear_potential(fields.load(charge))

    def _of_nuclear_potential(self, load: Reals) -> Derivatives:
        return self._charges.derivatives(load, np.zeros(self._fields.size), -self._basis.model.charges)[1]

    @cached_property
    def _ion_ion(self) -> Derivatives:
        charges, load = self._basis.model.charges, np.zeros(self._fields.size)
        for part, charge in zip(self._fields.split(load)[1], charges, strict=True):
            part[-1, 0] = -0.5 * charge * Y00
        background = (
            np.pi / 3 * charges.sum() / self._basis.model.cell.volume * (charges @ np.square(self._basis.widths))
        )
        return self._of_nuclear_potential(load).plus_strain(background)

    def ion_ion(self) -> Derivatives:
        return self._ion_ion

    def following(self, series: Array, slope: Array) -> Derivatives:
        grid, modes = self._fields.grid, self._fields.modes
        widths = _CARRYING_WIDTH * np.array(self._basis.widths)
        gaussians = [
            (2 * np.pi) ** 1.5 * width**3 * np.exp(-0.5 * (width * modes.lengths) ** 2) * modes.phases(sphere.centre)
            for sphere, width in zip(self._spheres, widths, strict=True)
        ]
        total = grid.values(np.sum(gaussians, axis=0)) / modes.cell.volume
        weighted = grid.values(slope) / modes.cell.volume * total / (total**2 + _LEAST_CARRIED**2)
        pulls = np.array([grid.series(weighted * grid.values(1j * axis * series)) for axis in modes.vectors.T]).conj()
        parts = [
            (-(pulls @ gaussian).real, width**2 * ((pulls * gaussian) @ modes.vectors).imag)
            for gaussian, width in zip(gaussians, widths, strict=True)
        ]
        return Derivatives.of_atoms(parts)


def _bessel(modes: Modes, radius: float, lmax: int) -> Reals:
    """j_l(qR), by l and then over one of each pair ±q."""
    if (key := ("surface bessel", radius, lmax)) not in modes.tables:
        modes.tables[key] = np.ascontiguousarray(spherical_bessel(modes.lengths[modes.zero :] * radius, lmax).T)
    table: Reals = modes.tables[key]
    return table


def _surface_tables(modes: Modes, radius: float, lmax: int) -> tuple[Reals, Reals]:
    bessel = _bessel(modes, radius, lmax + 1)
    return bessel[:-1], -radius * modes.lengths[modes.zero :] * bessel[1:]
