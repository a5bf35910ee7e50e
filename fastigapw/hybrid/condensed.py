"""The space at a k-point once each patch has been solved in the potential, and condensed.

A patch's cores are set aside. Each wave is continued into it by the patch's response to the wave's moments on its
surface, and a few local functions remain as unknowns. This is a Galerkin subspace of the whole space.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fastigapw.arrays import Array, Indices, Reals, adjoint_product, real_product
from fastigapw.hybrid.caching import own_property
from fastigapw.hybrid.coupling import Coupling, PatchBlock, SurfacePenalty
from fastigapw.hybrid.form import Potential
from fastigapw.hybrid.space import HybridHamiltonian, HybridSpace, Space
from fastigapw.hybrid.wave_block import Multiplier, WaveOperator
from fastigapw.kernels.waves import add_kinetic
from fastigapw.model.symmetry import Inversion


class CondensedBlock(PatchBlock, Protocol):
    """The local functions are orthonormal, diagonalise H with `levels`, and are orthogonal to the continued waves.

    With a wave's moments a, its continuation adds a†·wave_energy·a to H and a†·wave_mass·a to M, and couples to the
    local functions by `traces`. A *reduced* column is the moments, then the local coefficients.
    """

    core_levels: Reals
    levels: Reals
    traces: Reals
    wave_energy: Reals
    wave_mass: Reals

    def whole(self, reduced: Array) -> Array:
        """The coefficients of the patch's own functions."""

    def whole_cores(self) -> Reals: ...

    def on_cores(self, whole: Array) -> Array:
        """The overlaps of these functions with the cores."""

    def overlaps(self, whole: Array) -> Array:
        """The adjoint of `whole`."""

    def inverted(self, whole: Array) -> Array:
        """f(-r), about the patch's centre."""

    def density(self, reduced: Reals, core_filling: float) -> Reals:
        """The field of the sum of the squares of these columns, and of the cores with so many electrons each."""

    def coupling(self, surface: SurfacePenalty) -> Coupling: ...


@dataclass(frozen=True, eq=False)
class CondensedPotential(Potential):
    blocks: Sequence[CondensedBlock]

    @property
    def core_levels(self) -> Reals:
        return np.concatenate([block.core_levels for block in self.blocks])


class CondensedSpace(HybridSpace):
    """It is light: what depends on the k-point alone stays with the `whole` space."""

    def __init__(self, whole: HybridSpace, potential: CondensedPotential) -> None:
        Space.__init__(self, whole.discretisation, whole.kpoint)
        self._whole, self.potential, self.waves = whole, potential, whole.waves
        self._lay_out([len(block.levels) for block in potential.blocks])

    @property
    def whole(self) -> HybridSpace:  # type: ignore[override]
        return self._whole

    @own_property
    def wave_operator(self) -> WaveOperator:
        return self.whole.wave_operator

    @own_property
    def surfaces(self) -> Sequence[SurfacePenalty]:
        return self.wave_operator.surfaces

    @own_property
    def couplings(self) -> list[Coupling]:
        return [block.coupling(own) for block, own in zip(self.potential.blocks, self.surfaces, strict=True)]

    @property
    def trace_unknowns(self) -> list[Indices]:
        return [np.arange(len(block.levels)) for block in self.potential.blocks]

    def release(self) -> None:
        super().release()
        self.whole.release()
        self.__dict__.pop("surfaces", None)

    def hamiltonian(self, potential: Potential) -> CondensedHamiltonian:
        return CondensedHamiltonian(self, self.potential)

    def patch_states(self, states: Array) -> list[Array]:
        """As reduced columns."""
        pieces = zip(self.surfaces, self.slices, strict=True)
        return [np.vstack([adjoint_product(own.moments, states[: self.wave_count]), states[r]]) for own, r in pieces]

    def _whole_parts(self, states: Array) -> list[Array]:
        pieces = zip(self.potential.blocks, self.patch_states(states), strict=True)
        return [states[: self.wave_count], *(block.whole(reduced) for block, reduced in pieces)]

    def _own_parts(self, whole: Array) -> list[Array]:
        return [whole[: self.wave_count], *self.whole.patch_states(whole)]

    def on_waves_of(self, whole: HybridSpace) -> CondensedSpace:
        return CondensedSpace(whole, self.potential)

    def whole_states(self, states: Array) -> Array:
        """The cores, then these states."""
        cores = np.zeros((self.whole.size, len(self.potential.core_levels)), self.whole.dtype)
        end = 0
        for block, rows in zip(self.potential.blocks, self.whole.slices, strict=True):
            start, end = end, end + len(block.core_levels)
            cores[rows, start:end] = block.whole_cores()
        return np.hstack([cores, np.concatenate(self._whole_parts(states))])

    def adopt(self, other: HybridSpace, states: Array) -> Array:
        """From a whole space. States that are cores here are left out."""
        whole, blocks = self.whole.adopt(other, states), self.potential.blocks
        on_cores = [block.on_cores(own) for block, own in zip(blocks, self.whole.patch_states(whole), strict=True)]
        waves, *parts = self._own_parts(whole[:, (np.abs(np.concatenate(on_cores)) ** 2).sum(axis=0) < 0.5])
        on_locals = [block.overlaps(own)[len(block.traces) :] for block, own in zip(blocks, parts, strict=True)]
        return np.ascontiguousarray(np.concatenate([waves, *on_locals]))

    def wave_matrices(self, multiplier: Multiplier) -> tuple[Array, Array]:
        """The matrices of this multiplier and of the mask."""
        operator = self.wave_operator
        return operator.gather(multiplier), operator.gather(operator.mask)


class CentredSpace(CondensedSpace):
    """In a crystal with a centre of inversion the pencil is real at any k, which is three times as quick to solve.

    The waves are taken about that centre. Inversion P then turns their moments A + iB into A - iB, and the real pencil
    has A + B in their place. Its patch coefficients y stand for P₊y - iP₋y, so their squares give the density once
    that is averaged over P.
    """

    def __init__(self, whole: HybridSpace, potential: CondensedPotential, inversion: Inversion) -> None:
        super().__init__(whole, potential)
        self.dtype, self._inversion = np.dtype(float), inversion
        self._wave_phases = np.exp(-1j * self.waves.vectors @ inversion.centre)[:, None]
        places = np.array([patch.centre for patch in self.basis.patches]) - inversion.centre
        self._patch_phases = np.exp(0.5j * (places + places[inversion.images]) @ self.kpoint)

    def moment_factors(self, patch: int) -> Array:
        # Re((1 - i) z) is Re z + Im z.
        return np.asarray((1 - 1j) * self._patch_phases[patch] * self._wave_phases[:, 0].conj())

    @own_property
    def surfaces(self) -> Sequence[SurfacePenalty]:
        pieces = enumerate(self.wave_operator.surfaces)
        centred = [(own.moments * self.moment_factors(patch)[:, None], own.weights) for patch, own in pieces]
        return [SurfacePenalty(np.ascontiguousarray(moments.real), weights) for moments, weights in centred]

    def _whole_parts(self, states: Array) -> list[Array]:
        waves, *parts = super()._whole_parts(states)
        pieces = zip(self.potential.blocks, parts, self._inversion.images, self._patch_phases, strict=True)
        turned = [
            phase * ((0.5 - 0.5j) * part + (0.5 + 0.5j) * block.inverted(parts[image]))
            for block, part, image, phase in pieces
        ]
        return [self._wave_phases * waves, *turned]

    def _own_parts(self, whole: Array) -> list[Array]:
        waves, *parts = super()._own_parts(whole)
        waves = waves / self._wave_phases
        turns = np.exp(-0.5j * np.angle((waves**2).sum(axis=0)))  # a state's own phase is free
        parts = [((1 + 1j) * turns / phase * part).real for part, phase in zip(parts, self._patch_phases, strict=True)]
        return [(turns * waves).real, *parts]

    def on_waves_of(self, whole: HybridSpace) -> CondensedSpace:
        return CentredSpace(whole, self.potential, self._inversion)

    def whole_waves(self, states: Array) -> Array:
        return self._wave_phases * states[: self.wave_count]

    def wave_matrices(self, multiplier: Multiplier) -> tuple[Array, Array]:
        operator, centre = self.wave_operator, tuple(self._inversion.centre)
        return operator.gather_centred(multiplier, centre), operator.gather_centred(operator.mask, centre)


@dataclass(frozen=True, eq=False)
class CondensedHamiltonian(HybridHamiltonian):
    space: CondensedSpace
    potential: CondensedPotential

    @property
    def floor(self) -> float:
        return min(self.potential.level, *(block.levels[0] for block in self.potential.blocks))

    @own_property
    def _bare_waves(self) -> tuple[Array, Array]:
        """H^a without the surfaces' own penalties, and M^a."""
        space = self.space
        energy, mass = space.wave_matrices(self.potential.total)
        add_kinetic(0.5 * space.waves.kinetic, space.wave_operator.lift, mass, energy)
        return energy, mass

    @own_property
    def _moments(self) -> Array:
        return np.hstack([surface.moments for surface in self.space.surfaces])

    @own_property
    def coupling(self) -> Array:
        """H^c: between the waves and all local functions."""
        return np.hstack([own.matrix(slice(None)) for own in self.space.couplings])

    @own_property
    def levels(self) -> Reals:
        return np.concatenate([block.levels for block in self.potential.blocks])

    def _continued(self, moments: Array, energy_weight: float, mass_weight: float) -> Array:
        """What the continuations add to this sum of H and M, from the moments on all surfaces to the same."""
        parts, end = [], 0
        for block, surface in zip(self.potential.blocks, self.space.surfaces, strict=True):
            start, end = end, end + len(surface.weights)
            matrix = energy_weight * (block.wave_energy + np.diag(surface.weights)) + mass_weight * block.wave_mass
            parts.append(real_product(matrix, moments[start:end]))
        return np.concatenate(parts)

    def wave_matrix(self, energy_weight: float, mass_weight: float) -> Array:
        """The waves' block of this sum of H and M."""
        matrix = np.dot(self._moments, self._continued(self._moments.conj().T, energy_weight, mass_weight))
        for weight, bare in zip((energy_weight, mass_weight), self._bare_waves, strict=True):
            if weight:
                matrix += bare if weight == 1 else weight * bare
        return matrix

    @own_property
    def wave_matrices(self) -> tuple[Array, Array]:
        return self.wave_matrix(1, 0), self.wave_matrix(0, 1)

    def shifted_pencil(self, shift: float) -> tuple[Array, Array]:
        space, count = self.space, self.space.wave_count
        energy, mass = np.zeros((2, space.size, space.size), space.dtype)
        energy[:count, :count], mass[:count, :count] = self.wave_matrix(1, -shift), self.wave_matrix(0, 1)
        energy[:count, count:] = self.coupling
        np.fill_diagonal(energy[count:, count:], self.levels - shift)
        np.fill_diagonal(mass[count:, count:], 1)
        return energy, mass

    def apply(self, states: Array) -> tuple[Array, Array]:
        operator, (waves, local) = self.space.wave_operator, np.split(states, [self.space.wave_count])
        if operator.is_dense:
            applied, weighted = (np.dot(bare, waves) for bare in self._bare_waves)
        else:
            applied, weighted = operator.apply_bare(self.potential.total, waves)
        moments = adjoint_product(self._moments, waves)
        continued = np.dot(self._moments, np.hstack([self._continued(moments, 1, 0), self._continued(moments, 0, 1)]))
        applied = applied + continued[:, : states.shape[1]] + np.dot(self.coupling, local)
        inside = self.levels[:, None] * local + adjoint_product(self.coupling, waves)
        return np.concatenate([applied, inside]), np.concatenate([weighted + continued[:, states.shape[1] :], local])

    def diagonal(self) -> Reals:
        return np.concatenate([self.wave_matrices[0].diagonal().real, self.levels])
