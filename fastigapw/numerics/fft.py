"""Planned FFTs. Each thread keeps its own few plans, with their buffers, and FFTW keeps the wisdom."""

import math
import threading
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from fastigapw.arrays import Array

Shape = tuple[int, ...]
Plan = TypeVar("Plan")

_KEPT_PLANS = 6
_MEASURED_SIZE = 200_000  # below this, measuring costs more than it saves
_PLANNING_SECONDS = 0.2
_local = threading.local()


def fast_shape(least: Iterable[int]) -> Shape:
    """The next sizes that have only small prime factors. Odd ones are slow for real transforms."""
    return tuple(_fast_size(int(size)) for size in least)


def _fast_size(size: int) -> int:
    while True:
        rest = size
        for prime in (2, 3, 5):
            while rest % prime == 0:
                rest //= prime
        if rest in (1, 7) and (size % 2 == 0 or size < 16):
            return size
        size += 1


def planned(kind: Callable[..., Plan], *shapes: Shape) -> Plan:
    """`kind(*shapes)`, made once for this thread."""
    plans = _local.__dict__.setdefault("plans", {})
    key = (kind, shapes)
    plan: Plan = plans.pop(key, None) or kind(*shapes)
    plans[key] = plan
    if len(plans) > _KEPT_PLANS:
        del plans[next(iter(plans))]
    return plan


def _aligned(shape: Shape, dtype: type) -> Array:
    import pyfftw

    buffer: Array = pyfftw.zeros_aligned(shape, dtype)
    return buffer


def _plan(source: Array, target: Array, axes: Iterable[int], direction: str) -> Any:
    import pyfftw

    effort = "FFTW_MEASURE" if source.size >= _MEASURED_SIZE else "FFTW_ESTIMATE"
    return pyfftw.FFTW(source, target, tuple(axes), direction, (effort,), 1, _PLANNING_SECONDS)


class RealTransform:
    """Unnormalised transforms between the buffers `values` and `spectrum`. `backward` overwrites both."""

    def __init__(self, shape: Shape) -> None:
        self.values = _aligned(shape, float)
        self.spectrum = _aligned((*shape[:-1], shape[-1] // 2 + 1), complex)
        self.forward = _plan(self.values, self.spectrum, range(len(shape)), "FFTW_FORWARD").execute
        self.backward = _plan(self.spectrum, self.values, range(len(shape)), "FFTW_BACKWARD").execute


class LineTransform:
    """The forward transform of each row of `values`."""

    def __init__(self, shape: Shape) -> None:
        self.values = _aligned(shape, float)
        self.spectrum = _aligned((shape[0], shape[1] // 2 + 1), complex)
        self.forward = _plan(self.values, self.spectrum, [1], "FFTW_FORWARD").execute


class PrunedTransform:
    """In-place transforms of a `buffer` whose Fourier side matters only in the corner `extent`.

    Lines that miss the corner are skipped, which saves two fifths of the work in 3D.
    """

    def __init__(self, shape: Shape, extent: Shape, copies: Shape) -> None:
        self.buffer = _aligned((*copies, *shape), complex)
        self.flat = self.buffer.reshape(*copies, math.prod(shape))
        views = [self.buffer[(slice(None), *map(slice, extent[:axis]))] for axis in range(len(shape))]
        self._forward = [_plan(view, view, [axis + 1], "FFTW_FORWARD") for axis, view in enumerate(views)]
        self._backward = [_plan(view, view, [axis + 1], "FFTW_BACKWARD") for axis, view in enumerate(views)][::-1]

    def to_grid(self, slots: Array, coefficients: Iterable[Array]) -> None:
        self.flat.fill(0)
        for copy, values in zip(self.flat, coefficients, strict=True):
            copy[slots] = values
        for plan in self._backward:
            plan.execute()

    def from_grid(self, slots: Array) -> Array:
        for plan in self._forward:
            plan.execute()
        return np.take(self.flat, slots, axis=1)
