"""Planned FFTs. Each thread keeps its own few plans, with their buffers, and FFTW keeps the wisdom."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np

from fastigapw.arrays import Array

Shape = tuple[int, ...]
Plan = TypeVar("Plan")

_KEPT_PLANS = 8
_BATCH_POINTS, _COLUMNS = 30_000, 64  # that stay in the cache, with the arrays that go with them
_MEASURED_SIZE = 200_000  # below this, measuring costs more than it saves
_PLANNING_SECONDS = 0.1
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


def planes_in_batch(shape: Shape, points: int = _BATCH_POINTS) -> int:
    """So many that the last batch is nearly full too."""
    return math.ceil(shape[0] / math.ceil(shape[0] / max(1, points // math.prod(shape[1:]))))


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


def _plan(source: Array, target: Array, axes: Iterable[int], direction: str, is_measured: bool = False) -> Any:
    import pyfftw

    effort = "FFTW_MEASURE" if is_measured else "FFTW_ESTIMATE"
    return pyfftw.FFTW(source, target, tuple(axes), direction, (effort,), 1, _PLANNING_SECONDS)


class RealTransform:
    """Unnormalised transforms between the buffers `values` and `spectrum`. `backward` overwrites both."""

    def __init__(self, shape: Shape, is_once: bool = False) -> None:
        self.values = _aligned(shape, float)
        self.spectrum = _aligned((*shape[:-1], shape[-1] // 2 + 1), complex)
        is_large = self.values.size >= _MEASURED_SIZE and not is_once
        self.forward = _plan(self.values, self.spectrum, range(len(shape)), "FFTW_FORWARD", is_large).execute
        self.backward = _plan(self.spectrum, self.values, range(len(shape)), "FFTW_BACKWARD", is_large).execute


class ColumnTransform:
    """In-place transforms along the first axis, of a few columns at a time."""

    def __init__(self, shape: Shape) -> None:
        self._buffer = _aligned((shape[0], min(math.prod(shape[1:]), _COLUMNS)), complex)
        self.forward, self.backward = (
            partial(self._run, _plan(self._buffer, self._buffer, [0], own)) for own in ("FFTW_FORWARD", "FFTW_BACKWARD")
        )

    def _run(self, plan: Any, array: Array) -> None:
        columns, width = array.reshape(len(array), -1), self._buffer.shape[1]
        for start in range(0, columns.shape[1], width):
            part = columns[:, start : start + width]
            self._buffer[:, : part.shape[1]], self._buffer[:, part.shape[1] :] = part, 0
            plan.execute()
            part[...] = self._buffer[:, : part.shape[1]]


class PlaneTransform:
    """Real transforms of up to `shape[0]` planes, or lines, whose spectra fill only the `extent`."""

    def __init__(self, shape: Shape, extent: Shape) -> None:
        self._values, self._spectrum = _aligned(shape, float), _aligned((*shape[:-1], shape[-1] // 2 + 1), complex)
        self._filled = filled = self._spectrum[..., : extent[-1]]
        self._forward = [_plan(self._values, self._spectrum, [len(extent)], "FFTW_FORWARD")]
        self._backward = [_plan(self._spectrum, self._values, [len(extent)], "FFTW_BACKWARD")]
        self._parts = [slice(None)]
        if len(extent) == 2:
            self._forward.append(_plan(filled, filled, [1], "FFTW_FORWARD"))
            self._backward.insert(0, _plan(filled, filled, [1], "FFTW_BACKWARD"))
            self._parts = [slice(extent[0] // 2 + 1), slice(-(extent[0] // 2), None)][: 1 + (extent[0] > 1)]

    def backward(self, spectra: Array, values: Array) -> None:
        self._spectrum.fill(0)
        for part in self._parts:
            self._filled[: len(spectra), part] = spectra[:, part]
        for plan in self._backward:
            plan.execute()
        values[...] = self._values[: len(values)]

    def forward(self, values: Array, spectra: Array) -> None:
        self._values[: len(values)] = values
        for plan in self._forward:
            plan.execute()
        for part in self._parts:
            spectra[:, part] = self._filled[: len(spectra), part]


class LineTransform:
    """The forward transform of each row of `values`."""

    def __init__(self, shape: Shape) -> None:
        self.values = _aligned(shape, float)
        self.spectrum = _aligned((shape[0], shape[1] // 2 + 1), complex)
        self.forward = _plan(
            self.values, self.spectrum, [1], "FFTW_FORWARD", self.values.size >= _MEASURED_SIZE
        ).execute


class PrunedTransform:
    """Complex transforms of a few `copies` whose Fourier side fills only the corner `extent`.

    Lines that miss the corner are skipped, which saves two fifths of the work in 3D. Only a few planes of the grid are
    held at a time, so that they stay in the cache.
    """

    def __init__(self, shape: Shape, extent: Shape, copies: Shape) -> None:
        # Strides with many factors of two would fall on the same few lines of the cache.
        corner = tuple(min(own | 1, size) for own, size in zip(extent[1:], shape[1:], strict=True))
        self._columns = _aligned((*copies, shape[0], *corner), complex)
        self._planes = _aligned((*copies, planes_in_batch(shape, _BATCH_POINTS // 2), *shape[1:]), complex)
        self._corner = self._planes[(slice(None), slice(None), *map(slice, corner))]
        middle = [(self._planes[..., : corner[-1]], 2)] if len(shape) == 3 else []
        views = [(self._columns, 1), *middle, (self._planes, len(shape))]
        is_large = math.prod((*copies, *shape)) >= _MEASURED_SIZE
        self._backward = [_plan(view, view, [axis], "FFTW_BACKWARD", is_large) for view, axis in views]
        self._forward = [_plan(view, view, [axis], "FFTW_FORWARD", is_large) for view, axis in views]

    def slots(self, indices: Array) -> Array:
        return np.asarray(np.ravel_multi_index(tuple(indices.T), self._columns.shape[1:]))

    def _batches(self, slots: Array, coefficients: Iterable[Array]) -> Iterator[tuple[Array, slice, Array]]:
        """Some planes' columns, their points' place in the flat grid, and the values there."""
        self._columns.fill(0)
        for copy, values in zip(self._columns, coefficients, strict=True):
            copy.reshape(-1)[slots] = values
        self._backward[0].execute()
        step, points = self._planes.shape[1], self._planes[0, 0].size
        for start in range(0, self._columns.shape[1], step):
            columns = self._columns[:, start : start + step]
            self._planes.fill(0)
            self._corner[:, : columns.shape[1]] = columns
            for plan in self._backward[1:]:
                plan.execute()
            values = self._planes.reshape(len(columns), -1)[:, : columns.shape[1] * points]
            yield columns, slice(start * points, start * points + values.shape[1]), values

    def on_grid(self, slots: Array, coefficients: Iterable[Array], use: Callable[[slice, Array], object]) -> None:
        """`use` gets each part of the flat grid, with the values of the copies there."""
        for _, points, values in self._batches(slots, coefficients):
            use(points, values)

    def through(self, slots: Array, coefficients: Iterable[Array], change: Callable[[slice, Array], object]) -> Array:
        """The coefficients of the values, once they have been changed in place."""
        for columns, points, values in self._batches(slots, coefficients):
            change(points, values)
            for plan in self._forward[:0:-1]:
                plan.execute()
            columns[...] = self._corner[:, : columns.shape[1]]
        self._forward[0].execute()
        return np.take(self._columns.reshape(len(self._columns), -1), slots, axis=1)
