"""A muffin-tin sphere's block of the discontinuous Galerkin (DG) Hamiltonian, and its coupling to the plane waves.

The sphere's functions are not matched to the plane waves, so a state may jump at the surface. The waves' *surface
moments* are their coefficients of the Y_L there. For ψ = u(r) Y_L inside, and the moment a, the kinetic energy is

    ½ ∫ K |∇ψ|²  -  R² K u'(R) [u(R) - a]  +  R² σ_l [u(R) - a]²,

besides the waves' own in the interstitial region. K is ZORA's weight, which is 1 without relativity, times the
form's uniform weight w. The second term is the *flux* K u', taken from inside, times the jump: the surface term of an
integration by parts. The third is the *penalty* on the jump. Each l has its own σ_l, which keeps the sum positive.
σ_l is the trace constant, the largest R² [K u'(R)]² / ∫ K |∇ψ|² of any u.

A wave's harmonics above lmax have no partner inside. They get the *outer penalty* (lmax + 1)/2R, which is the kinetic
energy of continuing them harmonically, so dropping them costs little. No σ_l is smaller than the outer penalty.

A *mode* is a radial eigenfunction of one l in a spherical potential, with a = 0. The *unknowns* are the coefficients of
the sphere's functions. hamiltonian/blocks.py has the protocols that say what the methods return.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastigapw.arrays import Array, Indices, Reals, adjoint_product, as_reals, real_product
from fastigapw.bases.sphere.patch import Y00, SpherePatch
from fastigapw.bases.sphere.radial import RadialSpace
from fastigapw.hamiltonian.blocks import Coupling, SurfaceMoments
from fastigapw.hamiltonian.condensed_block import CentredWaves
from fastigapw.kernels.sphere import solve_radial_blocks
from fastigapw.numerics.harmonics import real_harmonics, spherical_bessel
from fastigapw.numerics.lapack import graded_eigenpairs
from fastigapw.runtime.cache import cached
from fastigapw.spaces.gvectors import GVectors
from fastigapw.spaces.waves import PlaneWaves

_SPARE_TRIAL_STATES = 8  # states beyond the Z/2 of a neutral atom with which a sphere starts the eigensolver (a choice)

NonlocalPart = tuple[Reals, Reals]
"""The operator Σ |φ_m⟩ U_mm' ⟨φ_m'|: the coefficients of the φ_m as columns, and the matrix U."""


class RadialOperator:
    """The kinetic energy above as a matrix for each l, which equal spheres share.

    K is `zora_weight`, which is given at the radii, times a uniform `kinetic_weight`. `matrices[l]` holds the terms in
    u alone, and `penalties[l]` is σ_l. `couplings` holds t = R² [½ K u'(R) - σ_l u(R)] for every radial function u, so
    that the terms in both u and a are 2 t a. The term in a² belongs to the plane waves.
    """

    def __init__(self, radial: RadialSpace, zora_weight: Reals, kinetic_weight: float = 1.0) -> None:
        self.radial, self.zora_weight = radial, zora_weight
        area, weight = radial.radius**2, kinetic_weight * zora_weight
        self.outer_penalty = kinetic_weight * (radial.lmax + 1) / (2 * radial.radius)
        self.penalties = np.empty(radial.lmax + 1)
        self.couplings = np.empty(radial.offsets[-1])
        self.matrices = []
        for ell in range(radial.lmax + 1):
            stiffness = radial.stiffness(ell, weight)
            values, fluxes = radial.values[-1, radial.of(ell)], weight[-1] * radial.slopes[-1, radial.of(ell)]
            # For l = 0 a constant u makes the stiffness singular. It has no flux, so a term in u(R)² that removes the
            # singularity does not change σ_0.
            pinned = stiffness + np.outer(values, values) if ell == 0 else stiffness
            penalty = max(area * float(fluxes @ np.linalg.solve(pinned, fluxes)), self.outer_penalty)
            mixed = 0.5 * np.outer(values, fluxes)
            self.matrices.append(0.5 * stiffness + area * (penalty * np.outer(values, values) - mixed - mixed.T))
            self.penalties[ell] = penalty
            self.couplings[radial.of(ell)] = area * (0.5 * fluxes - penalty * values)

    def spectra(self, spherical_potential: Reals | None) -> list[tuple[Reals, Reals]]:
        """Return the eigenvalues of each l, and its modes as columns.

        The potential is in the dual basis, V(r) times the radial weights, and has the shape (radii,).
        """
        radial, spectra = self.radial, []
        for ell, matrix in enumerate(self.matrices):
            if spherical_potential is not None:
                values = radial.values[:, radial.of(ell)]
                matrix = matrix + (values.T * spherical_potential) @ values
            spectra.append(graded_eigenpairs(matrix))
        return spectra

    def spectrum(self, spherical_potential: Reals | None) -> tuple[Reals, Reals]:
        """Return the eigenvalues of all l in one array, and the modes as rows that are padded with zeros."""
        energies, modes = zip(*self.spectra(spherical_potential), strict=True)
        width = max(map(len, energies))
        return np.concatenate(energies), np.vstack([np.pad(of_l.T, ((0, 0), (0, width - len(of_l)))) for of_l in modes])

    @cached
    def free_spectrum(self) -> tuple[Reals, Reals]:
        return self.spectrum(None)


@dataclass(frozen=True, eq=False)
class SphereOperator:
    """The `RadialOperator` `radial` on the sphere of one atom. The radial functions themselves are `patch.radial`."""

    patch: SpherePatch
    radial: RadialOperator

    @cached
    def traces(self) -> Reals:
        """The matrix T, of shape (harmonics, unknowns), that has each unknown's t in the row of its harmonic."""
        harmonic, function = self.patch.labels
        traces = np.zeros((len(self.patch.first_radial), self.patch.size))
        traces[harmonic, np.arange(self.patch.size)] = self.radial.couplings[function]
        return traces

    @property
    def trace_unknowns(self) -> Indices:
        return np.arange(self.patch.size)

    @property
    def penalty(self) -> float:
        return float(self.radial.penalties[0])

    def surface_penalty(self, gvectors: GVectors) -> Reals:
        """Return σ ∮ exp(-iG·r) = 4πR² σ j₀(GR) for the outer penalty σ, with the sphere at the origin."""
        radius = self.patch.radius
        return self.radial.outer_penalty * 4 * np.pi * radius**2 * np.sinc(gvectors.lengths * (radius / np.pi))

    def weighted(self, kinetic_weight: float) -> SphereOperator:
        """Return this sphere's operator with another uniform weight on the kinetic energy."""
        return SphereOperator(self.patch, RadialOperator(self.radial.radial, self.radial.zora_weight, kinetic_weight))

    def block(self, potential: Reals | None, nonlocal_parts: Sequence[NonlocalPart] = ()) -> SphereBlock:
        """Return the uncondensed block of H in a potential, which is in the dual basis or None."""
        patch = self.patch
        matrix = np.zeros((patch.size, patch.size)) if potential is None else patch.products.potential_matrix(potential)
        for start, end, ell in zip(patch.starts, patch.starts[1:], patch.angular.degrees, strict=False):
            matrix[start:end, start:end] += self.radial.matrices[ell]
        for orbitals, strengths in nonlocal_parts:
            matrix += orbitals @ strengths @ orbitals.T
        return SphereBlock(self, matrix, *self.radial.spectrum(None if potential is None else Y00 * potential[:, 0]))

    @cached
    def extra_penalty(self) -> Reals:
        """R² (σ_l - σ) for each harmonic: the penalty on a² that the outer one σ, in `surface_penalty`, leaves out."""
        return self.patch.radius**2 * (self.radial.penalties - self.radial.outer_penalty)[self.patch.angular.degrees]

    def surface_waves(self, waves: PlaneWaves) -> CentredWaves:
        """Return the table 4π j_l(qR) Y_L(q̂) / √Ω with q = k + G, of shape (waves, harmonics)."""
        patch, ells = self.patch, self.patch.angular.degrees
        bessel = spherical_bessel(np.sqrt(2 * waves.kinetic) * patch.radius, patch.angular.lmax)
        table = real_harmonics(waves.vectors, patch.angular.lmax)
        table *= (4 * np.pi / np.sqrt(waves.cell.volume) * bessel)[:, ells]
        return CentredWaves(table, ells, self.extra_penalty)

    def coupling(self, waves: PlaneWaves) -> HarmonicCoupling:
        """Return the coupling to these waves. Its table A is (-i)^l exp(-iq·τ) times that of `surface_waves`.

        These are the complex conjugates of each wave's surface moments, so that a state has the moments A†c.
        """
        table, ells, penalty = self.surface_waves(waves)
        phases = np.exp(-1j * (waves.vectors @ self.patch.centre))[:, None] * (-1j) ** np.arange(4)
        # (-i)^l has the period 4. Where the plane waves are cos + sin (`spaces/waves.py`), the change to them is
        # Re - Im. As `table` is real, that acts on the phases alone.
        moments = np.ascontiguousarray(waves.from_exponentials(phases)[:, ells % 4] * table)
        return HarmonicCoupling(moments, self.traces, penalty)

    def scale_modes(self, modes: Reals, gains: Reals, right_sides: Array) -> Array:
        """Multiply the part of each column along each mode by a gain.

        `modes` are as `spectrum` returns them, and `right_sides` has the shape (unknowns, columns). `gains` has the
        shape (modes, columns), or (modes, 1) if all columns share them.
        """
        block = as_reals(right_sides)
        result = np.empty(block.shape)
        gains = np.repeat(gains, block.shape[1] // gains.shape[1], axis=1)
        solve_radial_blocks(
            self.patch.starts, self.patch.first_radial, np.ascontiguousarray(modes), gains, block, result
        )
        return result.view(right_sides.dtype)

    def kinetic_solve(self, right_sides: Array, shift: float) -> Array:
        energies, modes = self.radial.free_spectrum
        return self.scale_modes(modes, 1 / (energies[:, None] + shift), right_sides)


@dataclass(frozen=True, eq=False)
class SphereBlock:
    """A sphere's uncondensed block of H, whose overlap matrix is the identity.

    `energies` and `modes` are the spectrum in the spherical part of the potential.
    """

    operator: SphereOperator
    matrix: Reals
    energies: Reals
    modes: Reals

    def apply(self, states: Array) -> tuple[Array, Array]:
        return real_product(self.matrix, states), states

    def matrices(self) -> tuple[Any, Any]:
        from scipy.sparse import csr_array, eye_array

        return csr_array(self.matrix), eye_array(len(self.matrix), format="csr")

    def solve(self, residuals: Array, energies: Reals, shifts: Reals) -> Array:
        """Apply 1/|ε - λ| to each mode of energy ε, with one λ of `energies` for each column.

        This is the preconditioner, so it must stay positive and bounded. The floor on |ε - λ| is half of the least of
        the kinetic `shifts`, which is a choice.
        """
        floor = shifts.min() / 2
        gains = 1 / np.maximum(np.abs(self.energies[:, None] - energies), floor)
        return self.operator.scale_modes(self.modes, gains, residuals)

    def trial_states(self, charge: float, count: int) -> Reals:
        """Return the lowest states of the isolated sphere, as many as a neutral atom fills and a few more."""
        patch = self.operator.patch
        harmonic, function = patch.labels
        lowest = np.argsort(self.energies[function], kind="stable")[: min(count, int(charge / 2) + _SPARE_TRIAL_STATES)]
        states = np.zeros((patch.size, len(lowest)))
        for column, unknown in enumerate(lowest):
            start, end = patch.starts[harmonic[unknown] : harmonic[unknown] + 2]
            states[start:end, column] = self.modes[function[unknown], : end - start]
        return states


@dataclass(frozen=True, eq=False)
class HarmonicCoupling(Coupling):
    """The block H^c = A T of H between the plane waves and a sphere's unknowns.

    `moments` A has the waves' conjugated surface moments, with the shape (waves, harmonics). `traces` T has the shape
    (harmonics, unknowns). In a condensed sphere, the unknowns are the local orbitals.
    """

    moments: Array
    traces: Reals
    extra_penalty: Reals

    @property
    def surface_moments(self) -> SurfaceMoments:
        return SurfaceMoments(self.moments, self.extra_penalty, self.traces)

    def eliminated(self, solve: Callable[[Array], Array], columns: int) -> tuple[Array, Reals]:
        """Return A and T B⁻¹ Tᵀ, where `solve` applies the inverse of the sphere's shifted kinetic block B.

        With no potential B does not mix harmonics, so the second matrix is diagonal, and one solve gives all of it.
        """
        # The rows of T touch different unknowns, so their sum is one right side that serves all harmonics.
        responses = self.traces @ solve(self.traces.sum(axis=0)[:, None])
        return self.moments, np.diag(responses[:, 0])

    def to_waves(self, patch_states: Array) -> Array:
        return self.moments @ real_product(self.traces, patch_states)

    def to_patch(self, wave_states: Array) -> Array:
        return real_product(self.traces.T, adjoint_product(self.moments, wave_states))

    def matrix(self, columns: Indices | slice) -> Array:
        return real_product(self.traces[:, columns].T, self.moments.T).T
