"""The density of occupied states, and its average over the crystal's symmetry."""

from collections.abc import Sequence

import numpy as np

from fastigapw.arrays import Array, Reals, as_reals
from fastigapw.bases.kind import Discretisation
from fastigapw.hybrid.basis import Basis
from fastigapw.hybrid.space import Space
from fastigapw.kernels.waves import add_rotated_series
from fastigapw.model.symmetry import Symmetry
from fastigapw.runtime.parallel import Team

_EMPTY = 1e-15


def density_of(basis: Basis, occupied: Sequence[tuple[Space, Array, Reals]], team: Team) -> Reals:
    """Σ weight · |ψ|² over (space, states, weights), and over the other ranks' lists."""
    scaled = [(space, states[:, : len(w)][:, w > _EMPTY] * np.sqrt(w[w > _EMPTY])) for space, states, w in occupied]
    scaled = [(space, states) for space, states in scaled if states.size]
    fields, grid = basis.fields, basis.wave_grid
    values = np.zeros(grid.shape)
    for own in team.map(lambda pair: pair[0].wave_density(pair[1]), scaled):
        values += own
    columns = [space.patch_states(states) for space, states in scaled]

    def inside(number: int) -> Reals:
        patch = basis.patches[number]
        return patch.density(np.hstack([np.zeros((patch.size, 0)), *(as_reals(own[number]) for own in columns)]))

    parts = list(team.map(inside, range(len(basis.patches))))
    return team.total(fields.join(fields.modes.adopt(grid.modes, grid.series(values)), parts))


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
            averaged[image] += parts[source] @ matrix
        return self._fields.join(np.concatenate([half[:0:-1].conj(), half]) / self._count, averaged)
