"""Each kernel's arguments, taken from real runs. So a new kernel is tracked without a new benchmark."""

import contextlib
import importlib
import pickle
import pkgutil
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest import mock

import numpy as np
from numba.core.dispatcher import Dispatcher

import fastigapw
from fastigapw.io.files import write_atomically
from tests.cases.reference import box, case, run

_ROUND_BYTES, _MOST_CALLS = 2e6, 20  # a round handles about so much data; more calls might overflow a sum
_LARGE_BYTES = 1e5  # with less data, the cost of calling a kernel from Python may hide its own
_PAGE, _CACHE_LINE = 4096, 64


class NeverCalledError(LookupError):
    pass


@cache
def _uses() -> list[tuple[ModuleType, str]]:
    """Wherever the package imports a kernel to call it from Python."""
    names = [found.name for found in pkgutil.walk_packages(fastigapw.__path__, "fastigapw.")]
    modules = [importlib.import_module(name) for name in names if ".kernels" not in name]
    return [
        (module, name) for module in modules for name, value in vars(module).items() if isinstance(value, Dispatcher)
    ]


def kernel_names() -> list[str]:
    return sorted({getattr(module, name).__name__ for module, name in _uses()})


def _sample_runs() -> Iterator[object]:
    """It pauses after each, so that only what is needed gets compiled."""
    spheres = {"patch": "sphere", "cutoff": 4.3, "degree": 6, "layers": 4, "lmax": 7, "half_width": 1.4}
    yield run(case("example3", basis=box(50, 2, 64, 0.1, precision=1e-4)), threads=1)
    yield run(case("hexagonal", basis=box(10, 3, 2, 0.8, layers=6)), threads=1)
    yield run(case("example1", basis=box(10, 1, 8, extension="blend")), threads=1)
    yield run(case("diamond-pbe", basis=spheres | {"precision": 1e-4}, kpoints={"grid": [3, 1, 1]}), threads=1)
    loose = run(case("diamond", basis={"tolerance": 1e-2}, kpoints={"grid": [3, 1, 1]}), threads=1)
    yield loose
    yield fastigapw.properties.density_of_states(loose, grid=4, tetrahedra=True, threads=1)
    yield run(case("diamond", basis={"tolerance": 1e-2, "cutoff": 7}, kpoints={"grid": [3, 1, 1]}), threads=1)


def data_bytes(arguments: Sequence[Any]) -> int:
    return sum(argument.nbytes for argument in arguments if isinstance(argument, np.ndarray))


def _placed(array: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A copy at a seeded place in its page. A kernel's time depends on such places, so no one of them may count."""
    block = np.empty(array.nbytes + 2 * _PAGE, np.uint8)
    start = -block.ctypes.data % _PAGE + _CACHE_LINE * int(random.integers(_PAGE // _CACHE_LINE))
    copy = np.ndarray(array.shape, array.dtype, block, start, order="F" if array.flags.fnc else "C")
    copy[...] = array
    return copy


def copied(arguments: Sequence[Any], random: np.random.Generator) -> tuple[Any, ...]:
    return tuple(_placed(each, random) if isinstance(each, np.ndarray) else each for each in arguments)


class KernelCalls:
    """Each kernel's largest call, up to the first sample run that has a large one. They are kept in `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._runs = folder, _sample_runs()
        self._largest: dict[str, tuple[Any, ...]] = {}

    def _record_next_run(self) -> bool:
        """Returns whether there was one."""
        calls, random = self._largest, np.random.default_rng(0)

        def recording(kernel: Dispatcher) -> Callable[..., Any]:
            def call(*arguments: Any) -> Any:
                if data_bytes(arguments) >= data_bytes(calls.get(kernel.__name__, ())):
                    calls[kernel.__name__] = copied(arguments, random)
                return kernel(*arguments)

            return call

        with contextlib.ExitStack() as stack:
            for module, name in _uses():
                stack.enter_context(mock.patch.object(module, name, recording(getattr(module, name))))
            return next(self._runs, None) is not None

    def arguments(self, name: str) -> tuple[Any, ...]:
        self._folder.mkdir(parents=True, exist_ok=True)
        has_more = True
        while not (self._folder / name).exists():
            if not has_more:
                raise NeverCalledError("no sample run in perf/tracking/kernel_calls.py calls it")
            has_more = self._record_next_run()
            for called, arguments in self._largest.items():
                if (data_bytes(arguments) >= _LARGE_BYTES or not has_more) and not (self._folder / called).exists():
                    write_atomically(self._folder / called, pickle.dumps(arguments), "call")
        return pickle.loads((self._folder / name).read_bytes())


def repeated(name: str, arguments: Sequence[Any]) -> tuple[Callable[..., None], int]:
    """A function that calls the kernel several times, and how many. That depends on the data and not on a clock."""
    kernel = next(kernel for kernel in (getattr(*use) for use in _uses()) if kernel.__name__ == name)
    calls = int(np.clip(_ROUND_BYTES / max(data_bytes(arguments), 1), 1, _MOST_CALLS))

    def call(*fresh: Any) -> None:
        for _ in range(calls):
            kernel(*fresh)

    return call, calls
