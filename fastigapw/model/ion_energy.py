"""Ewald's sum for point charges in a uniform neutralising background, in three dimensions:

E = ½ Σ' Z_a Z_b erfc(αr)/r + (2π/Ω) Σ_{G≠0} |Σ Z_a exp(iG·x_a)|² exp(-G²/4α²)/G² - α Σ Z_a²/√π - π (Σ Z_a)²/2α²Ω.
"""

import math

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.model.cell import Cell

_RANGE = 6.2  # both sums stop where their terms have fallen by exp(-_RANGE²) = 2e-17


def ion_ion_energy(cell: Cell, charges: Reals, positions: Reals) -> float:
    """The energy of one cell, in the convention that every potential has zero mean."""
    if len(charges) == 0:
        return 0.0
    charges, positions = np.asarray(charges, float), cell.wrap(positions)
    alpha = math.sqrt(math.pi) * len(charges) ** (1 / 6) / cell.length  # equal work in the two sums

    reach = _RANGE / alpha
    translations = cell.translations(reach)
    short_range = 0.0
    for atom, position in enumerate(positions):
        distances = np.linalg.norm(cell.wrap(positions - position)[:, None] + translations, axis=2)
        distances[atom, distances[atom].argmin()] = np.inf
        other, image = np.nonzero(distances < reach)
        screened = [math.erfc(alpha * r) / r for r in distances[other, image].tolist()]
        short_range += charges[atom] * (charges[other] @ screened) / 2

    indices = cell.wave_indices(2 * alpha * _RANGE)
    waves = indices[len(indices) // 2 + 1 :] @ cell.reduced_reciprocal  # one of each pair ±G
    squares = (waves**2).sum(axis=1)
    structure = np.abs(np.exp(1j * (waves @ positions.T)) @ charges) ** 2
    long_range = 4 * math.pi / cell.volume * (structure @ (np.exp(-squares / (4 * alpha**2)) / squares))

    own = alpha / math.sqrt(math.pi) * (charges @ charges)
    background = math.pi * charges.sum() ** 2 / (2 * alpha**2 * cell.volume)
    return float(short_range + long_range - own - background)
