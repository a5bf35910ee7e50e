"""The density of occupied states, and its average over the crystal's symmetry."""

from functools import partial

import numpy as np

from fastigapw.arrays import Array, Reals, as_reals
from fastigapw.bases.kind import Discretisation
from fastigapw.hybrid.basis import Basis
from fastigapw.hybrid.condensed import CondensedPotential
from fastigapw.hybrid.form import Potential
from fastigapw.kernels.waves import add_rotated_series
from fastigapw.model.symmetry import Symmetry
from fastigapw.scf.shells import NarrowShells
from fastigapw.scf.spectrum import Spectrum
from fastigapw.solvers.kpoint import Found

_EMPTY = 1e-15
_BATCH = 32  # k-points whose states are held at once


def density_of(basis: Basis, spectrum: Spectrum, potential: Potential, shells: NarrowShells) -> tuple[Reals, Reals]:
    """Σ weight · filling · |ψ|² over all ranks' k-points, and each state's shares in the shells."""
    team, fields, cores = spectrum.problem.team, basis.fields, len(potential.core_levels)
    weights = (spectrum.problem.kpoints.weights[:, None] * spectrum.filling)[:, cores:]

    shares, measure = np.zeros((*spectrum.values.shape, len(shells))), shells.measure(potential)

    def parts_of(found: Found, kpoint: int) -> tuple[Array, list[Array]]:
        states, is_occupied = found.states[:, : weights.shape[1]], weights[kpoint] > _EMPTY
        parts, scales = found.space.patch_states(states), np.sqrt(weights[kpoint, is_occupied])
        if len(shells):
            shares[kpoint, cores:] = measure(parts)
        return found.space.wave_density(states[:, is_occupied] * scales), [
            own[:, is_occupied] * scales for own in parts
        ]

    def inside(number: int, columns: list[Array], core_filling: float) -> Reals:
        block = np.hstack([as_reals(own) for own in columns])
        if isinstance(potential, CondensedPotential):
            return potential.blocks[number].density(block, core_filling)
        return basis.patches[number].density(block)

    density, mine = np.zeros(fields.size), list(spectrum.solvers)
    for first in range(0, len(mine), _BATCH):
        batch = mine[first : first + _BATCH]
        series, columns = zip(
            *team.map(lambda k: spectrum.with_states(k, partial(parts_of, kpoint=k)), batch), strict=True
        )
        core_filling = 2 * float(spectrum.problem.kpoints.weights[batch].sum())
        parts = team.map(
            lambda piece: inside(*piece),
            [(n, list(own), core_filling) for n, own in enumerate(zip(*columns, strict=True))],
        )
        density += fields.join(fields.modes.adopt(basis.wave_grid.modes, np.sum(series, axis=0)), list(parts))
    return team.total(density), team.total(shares)


class Symmetriser:
    """The mean of ρ(R⁻¹(r - t)) over the operations. It needs a kind of basis that keeps the symmetry."""

    def __init__(self, form: Discretisation, symmetry: Symmetry) -> None:
        self._fields, modes = form.basis.fields, form.basis.fields.modes
        cell = modes.cell
        turns = cell.reduced_reciprocal @ symmetry.rotations @ cell.reduced.T / (2 * np.pi)
        self._turns = np.round(turns).astype(np.int64)
        # ρ(R⁻¹(r - t)) has at q the coefficient of Rᵀq times exp(-i q·t), and q·t = Rᵀq · Rᵀt.
        angles = np.einsum("ki,kij->kj", symmetry.translations, symmetry.rotations) @ cell.reduced_reciprocal.T
        steps = np.arange(2 * modes.bounds.max() + 1) - modes.bounds[:, None]
        self._phases = np.exp(-1j * angles[:, :, None] * steps)
        self._count = len(symmetry)
        self._maps: dict[tuple[int, int], Reals] = {}
        if form.basis.patches:
            distinct, which = np.unique(self._turns, axis=0, return_index=True, return_inverse=True)[1:]
            matrices = form.field_rotations(symmetry.rotations[distinct])
            for images, rotation in zip(symmetry.images, which.ravel(), strict=True):
                for pair in enumerate(images.tolist()):
                    self._maps[pair] = self._maps.get(pair, 0) + matrices[rotation].T / self._count

    def __call__(self, density: Reals) -> Reals:
        modes = self._fields.modes
        series, parts = self._fields.split(density)
        table, half = modes.table(series), np.zeros(modes.zero + 1, complex)
        for turn, phases in zip(self._turns, self._phases, strict=True):
            add_rotated_series(modes.indices[modes.zero :], turn, phases, table, modes.bounds, half)
        averaged = [np.zeros_like(part) for part in parts]
        for (source, image), matrix in self._maps.items():
            averaged[image] += parts[source] @ matrix[: parts[source].shape[1], : parts[source].shape[1]]
        return self._fields.join(np.concatenate([half[:0:-1].conj(), half]) / self._count, averaged)
