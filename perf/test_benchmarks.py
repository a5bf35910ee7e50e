"""The pytest-benchmark suite. A calibration workload runs before every round, and the ratio of least times is kept."""

import time
import tracemalloc

import numpy as np
import pytest
from numba import njit
from numba.core import event
from threadpoolctl import threadpool_limits

from perf.workloads import KERNELS, WORKLOADS, kernel_call

_SECONDS = 0.5
_VALUES, _MATRIX = np.linspace(0, 1, 20_000), np.random.default_rng(0).normal(size=(96, 96))


@njit
def _smooth(values):
    total = 0.0
    for _ in range(4):
        for i in range(1, len(values)):
            total = 0.5 * total + values[i] * values[i - 1]
    return total


def calibrate():
    """Compiled loops, BLAS and the interpreter, none of them ours."""
    start = time.perf_counter()
    _smooth(_VALUES)
    for _ in range(3):
        _MATRIX @ _MATRIX
    sum(n * n for n in range(2000))
    return time.perf_counter() - start


@pytest.fixture(autouse=True)
def one_thread(benchmark):
    """Also keeps the time spent compiling, which is never in a timed round."""
    calibrate()
    with threadpool_limits(1), event.install_timer("numba:compile", lambda s: benchmark.extra_info.update(compile=s)):
        yield


def measure(benchmark, function, calls=1, reset=lambda: None):
    start = time.perf_counter()
    function()
    rounds = int(np.clip(_SECONDS / (time.perf_counter() - start + 2e-3), 4, 300))
    calibrations = []

    def before():
        calibrations.extend(calibrate() for _ in range(max(2, 200 // rounds)))
        reset()

    benchmark.pedantic(function, setup=before, rounds=rounds)
    seconds = benchmark.stats.stats.min / calls
    benchmark.extra_info.update(seconds=seconds, relative=seconds / min(calibrations))


@pytest.mark.benchmark(group="kernels")
@pytest.mark.parametrize("name", KERNELS)
def test_kernel(benchmark, name):
    benchmark.extra_info["name"] = f"kernel/{name}"
    measure(benchmark, *kernel_call(name))


@pytest.mark.benchmark(group="work")
@pytest.mark.parametrize("name", WORKLOADS)
def test_workload(benchmark, name):
    work = WORKLOADS[name]()
    work()
    tracemalloc.start()
    outcome = work()
    figures = {"megabytes": tracemalloc.get_traced_memory()[1] / 1e6, **(outcome if isinstance(outcome, dict) else {})}
    tracemalloc.stop()
    benchmark.extra_info.update(name=name, figures=figures)
    measure(benchmark, work)
