"""Fermi-Dirac occupations 2f, with f = 1 / (1 + exp((ε - μ) / T)) and μ fixed by the number of electrons.

In a gap the count hardly depends on μ. So the levels are split where they would be filled at T = 0, and μ
balances the logarithms of the electrons above the split and the holes below it, which stay well conditioned.
"""

import math
from dataclasses import dataclass

import numpy as np

from fastigapw.arrays import Reals

DEGENERACY = 1e-8
"""Levels closer than this, in hartree, have no gap between them and share electrons when there is no smearing."""


@dataclass(frozen=True, eq=False)
class Occupations:
    """`filling` lies between 0 and 2 and has no k weight. `entropy_term` is -TS.

    `band_gap` is 0 for a metal and None if every state is full; the Fermi level is then the highest level.
    """

    filling: Reals
    fermi_level: float
    entropy_term: float
    band_gap: float | None


def occupy(eigenvalues: Reals, weights: Reals, electrons: float, smearing: float) -> Occupations:
    """`eigenvalues` has shape (k-points, states); only the gap needs them to ascend. The weights are positive."""
    states = eigenvalues.shape[1]
    rounding = 1e-14 * electrons
    if not 0 < electrons <= 2 * states + rounding:
        raise ValueError(f"{states} states cannot hold {electrons} electrons")
    if electrons >= 2 * states - rounding:
        return Occupations(np.full(eigenvalues.shape, 2.0), float(eigenvalues.max()), 0.0, None)

    order = np.argsort(eigenvalues, axis=None)
    levels, room = eigenvalues.ravel()[order], 2 * np.asarray(weights, float)[order // states]
    split = int(np.searchsorted(room.cumsum() - room / 2, electrons))
    excess = electrons - math.fsum(room[:split].tolist())
    if abs(excess) <= rounding and split < len(levels):
        excess = 0.0
    last = float(levels[min(split, len(levels) - 1) if excess > 0 else split - 1])
    gap = _band_gap(eigenvalues, electrons)

    if smearing == 0:
        full, shared = levels < last - DEGENERACY, np.abs(levels - last) <= DEGENERACY
        share = min((electrons - math.fsum(room[full].tolist())) / room[shared].sum(), 1.0)
        filling = np.empty(len(levels))
        filling[order] = 2 * (full + share * shared)
        return Occupations(filling.reshape(eigenvalues.shape), last + gap / 2, 0.0, gap)

    # Measuring from the last filled level keeps the count exact however small the smearing is.
    offset = _balance((levels - last) / smearing, room, split, excess)
    x = (eigenvalues - last) / smearing - offset
    distance = np.abs(x)
    tail = np.exp(-distance)
    minority = tail / (1 + tail)
    entropy = 2 * float(weights @ (np.log1p(tail) + distance * minority).sum(axis=1))
    return Occupations(2 * np.where(x > 0, minority, 1 - minority), last + smearing * offset, -smearing * entropy, gap)


def _band_gap(eigenvalues: Reals, electrons: float) -> float:
    bands = round(electrons / 2)
    if abs(electrons - 2 * bands) > 1e-14 * electrons:
        return 0.0
    gap = float(eigenvalues[:, bands].min() - eigenvalues[:, bands - 1].max())
    return gap if gap > DEGENERACY else 0.0


def _balance(levels: Reals, room: Reals, split: int, excess: float) -> float:
    """The μ, in units of T, at which electrons in levels[split:] outnumber holes in levels[:split] by `excess`."""
    signs = np.ones(len(levels))
    signs[:split] = -1
    log_room = np.log(room)
    log_excess = math.log(abs(excess)) if excess else -math.inf
    low, high = levels[0] - 750, levels[-1] + 750
    mu = 0.0 if excess else levels[split] / 2
    for _ in range(200):
        log_share = -np.logaddexp(0, signs * (levels - mu))
        carriers, response = log_room + log_share, -np.expm1(log_share)
        holes, hole_slope = _log_sum(carriers[:split], response[:split], log_excess if excess > 0 else -math.inf)
        electrons, slope = _log_sum(carriers[split:], response[split:], log_excess if excess < 0 else -math.inf)
        imbalance = electrons - holes
        step = imbalance / max(slope + hole_slope, 1e-300)
        if abs(step) < 1e-8:  # Newton's method squares the error
            return float(mu - step)
        low, high = (low, mu) if imbalance > 0 else (mu, high)
        if abs(imbalance) < 1e-15 or high - low <= 1e-15 * abs(mu):
            break
        mu = mu - step if low < mu - step < high else (low + high) / 2
    return float(mu)


def _log_sum(logs: Reals, slopes: Reals, constant: float) -> tuple[float, float]:
    """log(exp(constant) + Σ exp(logs)), and its derivative given those of `logs`."""
    largest = float(logs.max(initial=constant))
    terms = np.exp(logs - largest)
    total = float(terms.sum()) + math.exp(constant - largest)
    return largest + math.log(total), float(terms @ slopes) / total
