"""The density of occupied states, and its average over the crystal's symmetry."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fastigapw.arrays import Array, Reals, as_reals
from fastigapw.bases.kind import Discretisation
from fastigapw.errors import InputError
from fastigapw.hybrid.basis import Basis
from fastigapw.hybrid.condensed import CondensedPotential
from fastigapw.hybrid.form import Potential
from fastigapw.kernels.waves import add_rotated_series
from fastigapw.model.model import SPIN_SIGNS
from fastigapw.model.symmetry import Symmetry
from fastigapw.scf.shells import Measure, NarrowShells
from fastigapw.scf.spectrum import Spectrum
from fastigapw.solvers.kpoint import Found

_EMPTY, _CORE_HOLE = 1e-15, 1e-6
_BATCH = 32  # k-points whose states are held at once


def density_of(
    basis: Basis, spectrum: Spectrum, potentials: Sequence[Potential], shells: NarrowShells
) -> tuple[Reals, Reals]:
    """Σ weight · filling · |ψ|² over all ranks' rows, and each state's shares in the shells.

    If one channel stands for both spins, the magnetisation is right only once it is averaged over the symmetry.
    """
    team, spins = spectrum.problem.team, basis.model.spins
    shares, density = np.zeros((*spectrum.values.shape, len(shells))), np.zeros((spins, basis.fields.size))
    for channel, potential in enumerate(potentials):
        rows = [row for row in spectrum.solvers if row // len(spectrum.problem.kpoints.weights) == channel]
        measure = shells.measure(potential)
        for first in range(0, len(rows), _BATCH):
            own = _density_of_rows(basis, spectrum, rows[first : first + _BATCH], potential, measure, shares)
            density += SPIN_SIGNS[channel, :spins, None] * own
    return team.total(density), team.total(shares)


def _density_of_rows(
    basis: Basis, spectrum: Spectrum, rows: list[int], potential: Potential, measure: Measure, shares: Reals
) -> Reals:
    """It also fills in their `shares`."""
    team, fields, cores = spectrum.problem.team, basis.fields, len(potential.core_levels)
    row_weights, filling = spectrum.problem.row_weights, spectrum.filling
    if filling[rows, :cores].min(initial=2) < 2 - _CORE_HOLE:
        raise InputError("basis.condensation: keeps the cores full, and here they are not; set it to false")

    def parts_of(found: Found, row: int) -> tuple[Array, list[Array]]:
        weights = row_weights[row] * filling[row, cores:]
        states, is_occupied = found.states[:, : len(weights)], weights > _EMPTY
        parts, scales = found.space.patch_states(states), np.sqrt(weights[is_occupied])
        if shares.size:
            shares[row, cores:] = measure(parts)
        inside = [own[:, is_occupied] * scales for own in parts]
        return found.space.wave_density(states[:, is_occupied] * scales), inside

    def in_patch(number: int) -> Reals:
        block = np.hstack([as_reals(own[number]) for own in columns])
        if isinstance(potential, CondensedPotential):
            return potential.blocks[number].density(block, 2 * float(row_weights[rows].sum()))
        return basis.patches[number].density(block)

    series, columns = zip(
        *team.map(lambda row: spectrum.with_states(row, partial(parts_of, row=row)), rows), strict=True
    )
    parts = list(team.map(in_patch, range(len(basis.patches))))
    return fields.join(fields.modes.adopt(basis.wave_grid.modes, np.sum(series, axis=0)), parts)


class Symmetriser:
    """The mean of ρ(R⁻¹(r - t)) over the operations, with their signs for the magnetisation.

    It needs a kind of basis that keeps the symmetry.
    """

    def __init__(self, form: Discretisation, symmetry: Symmetry) -> None:
        self._fields, modes = form.basis.fields, form.basis.fields.modes
        cell = modes.cell
        turns = cell.reduced_reciprocal @ symmetry.rotations @ cell.reduced.T / (2 * np.pi)
        self._turns = np.round(turns).astype(np.int64)
        # ρ(R⁻¹(r - t)) has at q the coefficient of Rᵀq times exp(-i q·t), and q·t = Rᵀq · Rᵀt.
        angles = np.einsum("ki,kij->kj", symmetry.translations, symmetry.rotations) @ cell.reduced_reciprocal.T
        steps = np.arange(2 * modes.bounds.max() + 1) - modes.bounds[:, None]
        self._phases = np.exp(-1j * angles[:, :, None] * steps)
        self._weights = np.array([np.ones(len(symmetry)), symmetry.signs])[: form.basis.model.spins] / len(symmetry)
        self._maps: dict[tuple[int, int], Reals] = {}
        if form.basis.patches:
            distinct, which = np.unique(self._turns, axis=0, return_index=True, return_inverse=True)[1:]
            matrices = form.field_rotations(symmetry.rotations[distinct])
            for images, rotation, weights in zip(symmetry.images, which.ravel(), self._weights.T, strict=True):
                for pair in enumerate(images.tolist()):
                    self._maps[pair] = self._maps.get(pair, 0) + weights[:, None, None] * matrices[rotation].T

    def __call__(self, density: Reals) -> Reals:
        modes, averaged = self._fields.modes, np.zeros_like(density)
        (series, parts), (mean_series, mean_parts) = self._fields.split(density), self._fields.split(averaged)
        for own, mean, weights in zip(series, mean_series, self._weights, strict=True):
            table, half = modes.table(own), np.zeros(modes.zero + 1, complex)
            for turn, phases, weight in zip(self._turns, self._phases, weights, strict=True):
                scaled = phases * np.array([[weight], [1], [1]])
                add_rotated_series(modes.indices[modes.zero :], turn, scaled, table, modes.bounds, half)
            mean[:] = np.concatenate([half[:0:-1].conj(), half])
        for (source, image), matrices in self._maps.items():
            size = parts[source].shape[-1]
            mean_parts[image] += parts[source] @ matrices[:, :size, :size]
        return averaged
