"""A safeguard that keeps the mixer's steps downhill in the size of the magnetic moments.

The energy is often nearly flat in that size, and has a saddle where it is 0. Anderson's mixer takes huge steps where
it is flat, and goes to a saddle as readily as to a minimum. Its *extrapolation* is the part of its step that goes
beyond linear mixing. The extrapolation is cut to a trusted length. It is reversed if it runs against a residual that
mostly asks for larger moments, or for smaller ones, since the residual points downhill. If the moments collapse all
the same, the residual shows whether that is a minimum or the saddle.

`make studies ONLY=magnetic-starts` counts the steps from poor starts.
"""

import math

import numpy as np

from fastigapw.model.model import COLLAPSED, COLLAPSED_SHARE
from fastigapw.scf.equations import Metric
from fastigapw.scf.guess import starting_density
from fastigapw.spaces.basis import Basis
from fastigapw.spaces.density import Density, Potential

_TRUSTED = 0.5  # μB: the most that an extrapolation may change the largest atomic moment
_KEPT = 0.15  # the share of the moments that any step leaves, so that none reverses them
_ALIGNED = 0.7  # the cosine between a residual and the magnetisation from which its sign is believed
_STRONG_PUSH = 0.1  # a residual that adds this share to the moments is believed whatever else it holds
_WRONG_WAY = 1.5  # an extrapolation counts as uphill only if it opposes the residual this many times over


def largest_moment(basis: Basis, density: Density) -> float:
    """Estimate the largest atomic moment in μB, from the magnetisation's norm relative to the starting one.

    The result is infinite if the moments are not free to change.
    """
    moments = basis.model.moments
    if moments is None or not moments.any() or basis.model.fixed_moment:
        return math.inf
    reached, start = (basis.fields.rough_norm(rho.magnetisation[0]) for rho in (density, starting_density(basis)))
    return float(np.abs(moments).max() * reached / start)


def has_collapsed(basis: Basis, density: Density) -> bool:
    """Whether a magnetic start has all but lost its moments."""
    moments = basis.model.moments
    if moments is None:
        return False
    return bool(largest_moment(basis, density) < min(COLLAPSED, COLLAPSED_SHARE * np.abs(moments).max()))


def is_unmagnetised_saddle(
    basis: Basis, metric: Metric, density: Density, residual: Density, weighted: Potential
) -> bool:
    """Whether the moments have collapsed, though the residual mostly asks to enlarge what is left of them.

    This is Stoner's criterion. For a small magnetisation m the residual is δm = (χI - 1) m, with the susceptibility χ
    and the exchange kernel I. So it points along m only if χI > 1, where having no moments is a saddle.
    `weighted` is the `metric` times the residual.
    """
    if not has_collapsed(basis, density):
        return False
    direction = metric(density).local[1:]
    product_of_norms = math.sqrt(abs(np.vdot(density.magnetisation, direction) * (weighted @ residual)))
    return bool(np.vdot(residual.magnetisation, direction) > _ALIGNED * product_of_norms)


def trusted_share(
    basis: Basis, metric: Metric, density: Density, residual: Density, norm: float, extrapolation: Density
) -> float:
    """Return the share to take of the mixer's `extrapolation`. A negative share reverses it.

    `norm` is that of the residual, in the `metric`.
    """
    moment = largest_moment(basis, density)
    if moment == math.inf or has_collapsed(basis, density):
        return 1.0
    direction = metric(density).local[1:]
    squared_norm = abs(np.vdot(density.magnetisation, direction))
    # The residual and the extrapolation each enlarge the magnetisation m by the share ⟨δm, m⟩/⟨m, m⟩, in the metric.
    push, growth = (np.vdot(change.magnetisation, direction) / squared_norm for change in (residual, extrapolation))
    # The cosine between the residual and m is push·‖m‖/norm. Opposite signs of `growth` and `push` mean uphill.
    is_uphill = abs(push) * math.sqrt(squared_norm) > _ALIGNED * norm and growth * push < -_WRONG_WAY * push**2
    share = -1.0 if is_uphill or _STRONG_PUSH < push < -growth else 1.0
    # A step that shrinks the moments must also leave the share `_KEPT` of them.
    limit = _TRUSTED / moment if share * growth > 0 else min(_TRUSTED / moment, max(1 - _KEPT + push, 0))
    return float(share * limit / abs(growth)) if abs(growth) > limit else share
