"""What a study yields: panels of a figure, and claims with verdicts computed from the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

Numbers = Sequence[float]

NOISE = 3e-12  # errors below this are rounding, and no rate is fitted to them


@dataclass(frozen=True)
class Curves:
    """`series` maps a label to x and y. `guides` are slopes to draw on logarithmic axes."""

    title: str
    xlabel: str
    ylabel: str
    series: Mapping[str, tuple[Numbers, Numbers]]
    scales: tuple[str, str] = ("log", "log")
    guides: Numbers = ()
    limits: tuple[float, float] | None = None


@dataclass(frozen=True)
class Picture:
    """Values over the square [-2, 2]², as colours or as a surface."""

    title: str
    values: Sequence[Numbers]
    is_surface: bool = False


@dataclass(frozen=True)
class Claim:
    paper: str
    measured: str
    holds: bool


@dataclass(frozen=True)
class Findings:
    panels: Sequence[Curves | Picture]
    claims: Sequence[Claim] = field(default_factory=list)


def slope(x: Numbers, y: Numbers, last: int = 3) -> float:
    """Of log y against log x, over the last few points above rounding; NaN if there are not two."""
    points = np.log([(a, b) for a, b in zip(x, y, strict=True) if b > NOISE][-last:])
    return float(np.polyfit(points[:, 0], points[:, 1], 1)[0]) if len(points) > 1 else np.nan


def has_order(what: str, h: Numbers, errors: Numbers, order: float, or_more: bool = False) -> Claim:
    """An order holds within 15%."""
    measured = slope(h, errors)
    holds = measured >= 0.85 * order and (or_more or measured <= 1.15 * order)
    return Claim(f"{what} converges at order {order:g}{' or more' * or_more} in h.", f"order {measured:.2f}", holds)


def is_superalgebraic(what: str, cutoffs: Numbers, errors: Numbers) -> Claim:
    """A fixed power has one slope throughout, so the slope must steepen, by a tenth at least."""
    half = (len(cutoffs) + 1) // 2
    early, late = -slope(cutoffs[:half], errors[:half], half), -slope(cutoffs, errors, half)
    measured = f"the local power goes from {early:.1f} to {late:.1f}"
    return Claim(f"{what} falls faster than any power of K.", measured, late > 1.1 * early > 0)


def matches(what: str, paper: float, measured: float, within: float, or_lower: bool = False) -> Claim:
    holds = measured <= (1 + within) * paper and (or_lower or measured >= (1 - within) * paper)
    return Claim(
        f"{what} is {paper:.5g}" + f" (taken to hold up to {within:.0%} above that)" * or_lower + ".",
        f"{measured:.5g}",
        holds,
    )


def at_error(errors: Numbers, costs: Numbers, target: float) -> float:
    """The cost of an error, interpolated on logarithmic axes; NaN outside the errors measured."""
    order = np.argsort(errors)
    return float(np.exp(np.interp(np.log(target), np.log(errors)[order], np.log(costs)[order], np.nan, np.nan)))
