"""The regulariser η: a tiny energy added to each plane wave, on the diagonal of H.

In the interstitial region the plane waves are nearly dependent, so some of their combinations lie almost wholly inside
the patches and cost nothing. Both their energy and their norm are then rounding errors, whose ratio would be the
eigenvalue of a spurious *ghost* state. The regulariser lifts ghosts far above the spectrum, and the error estimate
counts what η adds to the true states.

A gradient functional (GGA) needs more. Its potential has ripples that call for short waves, and the states' plane-wave
parts would then grow a thousandfold inside the patches, where nothing holds them down. The functional is evaluated on
the whole FFT grid, inside the patches too, and cutting its result off at G_max would then spread noise of 1e-6 Ha over
the interstitial region.
"""

from typing import NamedTuple

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.functionals import needs_gradient
from fastigapw.spaces.basis import Basis

_DEPENDENT = 20.0  # above this R_MT·K_max, the plane waves' overlap M^a is singular to rounding
# η's constant is the largest of these shares: of the precision, of the norm of H^a, and of the potential Z/R_MT.
_BY_PRECISION, _BY_NORM, _BY_POTENTIAL = 1e-2, 3e-15, 1e-13
# Above `_DEPENDENT`, η gets this share of the kinetic energy, which `LowRankInverse` in `schur.py` can resolve.
_BY_KINETIC = 2e-10
# With a gradient functional, η gets this share of the kinetic energy beyond |k+G|·R_MT = `_SHORT`. In solid helium
# that keeps the plane-wave part below 1 up to R_MT·K_max = 30, and costs under 5e-9 Ha.
_BY_EXCESS, _SHORT = 1e-6, 9.0
# With spin the functional is also singular wherever one spin's plane-wave part nearly vanishes. So beyond this
# R_MT·K_max the share is larger: a tenth of it left noise of 1e-6 Ha in dilute hydrogen. It costs a d metal 1e-7 Ha.
_SPIN_RK, _BY_EXCESS_WITH_SPIN = 12.0, 1e-4


class Regulariser(NamedTuple):
    """η(T) = constant + by_kinetic · T + by_excess · max(T - onset, 0), for a wave of kinetic energy T."""

    constant: float = 0.0
    by_kinetic: float = 0.0
    by_excess: float = 0.0
    onset: float = 0.0

    def __call__(self, kinetic: Reals) -> Reals:
        return self.constant + self.by_kinetic * kinetic + self.by_excess * np.maximum(kinetic - self.onset, 0)


def regulariser_for(basis: Basis, norm: float) -> Regulariser:
    """Return an η well above the rounding of a plane-wave block H^a with this norm, and below the error allowed."""
    model, widths = basis.model, basis.widths
    if not widths:
        return Regulariser()
    potential = float(model.charges.max(initial=0)) / min(widths)
    by_excess = _BY_EXCESS_WITH_SPIN if model.spins == 2 and basis.k_max * max(widths) > _SPIN_RK else _BY_EXCESS
    return Regulariser(
        max(_BY_PRECISION * basis.precision, _BY_NORM * norm, _BY_POTENTIAL * potential),
        _BY_KINETIC if basis.k_max * max(widths) > _DEPENDENT else 0.0,
        by_excess if model.kind == "kohn-sham" and needs_gradient(model.xc) else 0.0,
        (_SHORT / max(widths)) ** 2 / 2,
    )
