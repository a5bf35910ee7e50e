"""Ground-state configurations of neutral atoms: shells fill in order of n + l, then n, with known exceptions."""

import itertools
import math
from typing import NamedTuple

Shell = tuple[int, int]
"""The quantum numbers n and l."""

# The shell that gives electrons, the shell that takes them, and how many move for each atomic number.
_EXCEPTIONS: tuple[tuple[Shell, Shell, dict[int, int]], ...] = (
    ((4, 0), (3, 2), {24: 1, 29: 1}),
    ((5, 0), (4, 2), {41: 1, 42: 1, 44: 1, 45: 1, 46: 2, 47: 1}),
    ((4, 3), (5, 2), {57: 1, 58: 1, 64: 1}),
    ((6, 0), (5, 2), {78: 1, 79: 1}),
    ((5, 3), (6, 2), {89: 1, 90: 2, 91: 1, 92: 1, 93: 1, 96: 1}),
    ((6, 2), (7, 1), {103: 1}),
)


class Level(NamedTuple):
    n: int
    l: int
    occupation: float
    eigenvalue: float


def configuration(electrons: float) -> dict[Shell, float]:
    """Electrons in each occupied shell, ordered by n and l. A fractional count interpolates between its neighbours."""
    whole = math.floor(electrons)
    below, above, fraction = _fill(whole), _fill(whole + 1), electrons - whole
    mixed = {shell: (1 - fraction) * below.get(shell, 0) + fraction * above.get(shell, 0) for shell in below | above}
    return {shell: float(mixed[shell]) for shell in sorted(mixed) if mixed[shell] > 0}


def _fill(electrons: int) -> dict[Shell, int]:
    order = ((total - ell, ell) for total in itertools.count(1) for ell in range((total - 1) // 2, -1, -1))
    shells: dict[Shell, int] = {}
    while (left := electrons - sum(shells.values())) > 0:
        n, ell = next(order)
        shells[n, ell] = min(left, 4 * ell + 2)
    for giver, taker, moved in _EXCEPTIONS:
        if electrons in moved:
            shells[giver] -= moved[electrons]
            shells[taker] = shells.get(taker, 0) + moved[electrons]
    return shells
