"""The pytest-benchmark suite. `make bench` runs it in pairs of processes, and `pytest perf/tracking` runs it alone."""

import contextlib
import importlib.util
import json
import os
import time
import tracemalloc
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pytest
from numba.core import event
from threadpoolctl import threadpool_limits

from perf import ROOT
from perf.tracking import kernel_calls
from perf.tracking.turns import Plan, clock_for, is_chosen
from perf.tracking.verdicts import CONTROL
from perf.tracking.workloads import WORKLOADS, Outcome

PLAN = Plan.of_this_process()
_MEMORY = 16e9  # bytes
_QUICK = 2.0  # seconds: a survey repeats what is quicker, as a first call's loading would show in its memory
_MATRIX = np.random.default_rng(0).normal(size=(96, 96))


class Timed(NamedTuple):
    """`function(*arguments())` does the work so many times."""

    function: Callable[..., Any]
    calls: int = 1
    arguments: Callable[[], tuple[Any, ...]] = tuple


def _control() -> None:
    """BLAS, NumPy's loops and the interpreter, none of them ours."""
    for _ in range(3):
        np.exp(_MATRIX @ _MATRIX / 96)
    sum(n * n for n in range(2000))


def _build(name: str, calls: kernel_calls.KernelCalls) -> Timed:
    if name == CONTROL:
        return Timed(_control)
    if name in WORKLOADS:
        return Timed(WORKLOADS[name]())
    kernel, random = name.removeprefix("kernel/"), np.random.default_rng(PLAN.seed)
    arguments = calls.arguments(kernel)
    return Timed(*kernel_calls.repeated(kernel, arguments), lambda: kernel_calls.copied(arguments, random))


def _names() -> list[str]:
    if PLAN.rounds is not None:
        return list(PLAN.rounds)
    every = [*(f"kernel/{name}" for name in kernel_calls.kernel_names()), *WORKLOADS]
    return [CONTROL, *(name for name in every if is_chosen(name, PLAN.only))]


def _same_memory() -> contextlib.AbstractContextManager[Any]:
    """A run sizes its caches by the machine, and the counts must not depend on that. An older base has fixed sizes."""
    if importlib.util.find_spec("fastigapw.scf.workload") is None:
        return contextlib.nullcontext()
    return mock.patch("fastigapw.scf.workload.usable_bytes", lambda threads: _MEMORY, create=True)


@pytest.fixture(scope="module")
def calls(tmp_path_factory: pytest.TempPathFactory) -> Iterator[kernel_calls.KernelCalls]:
    if PLAN.core is not None:
        os.sched_setaffinity(0, [PLAN.core])
    with threadpool_limits(1), _same_memory():  # the tracker runs in a copy of a tree, where the calls stay valid
        yield kernel_calls.KernelCalls(ROOT / "calls" if PLAN.output else tmp_path_factory.mktemp("calls"))


def _survey(name: str, calls: kernel_calls.KernelCalls) -> dict[str, Any]:
    """The counts, about how long a round takes, and the size of a kernel's arguments."""
    for _ in range(2):
        timed = _build(name, calls)
        arguments = timed.arguments()
        with event.install_recorder("numba:compile") as compilations:
            tracemalloc.start()
            start = time.perf_counter()
            try:
                outcome = timed.function(*arguments)
                seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()
        if seconds > _QUICK and not compilations.buffer:
            break
    counts = {"megabytes": peak / 1e6} if name in WORKLOADS and not name.startswith("start/") else {}
    counts |= outcome.counts if isinstance(outcome, Outcome) else {}
    return {"seconds": seconds, "counts": counts, "bytes": kernel_calls.data_bytes(arguments)}


def _time(name: str, calls: kernel_calls.KernelCalls, benchmark: Any) -> dict[str, Any]:
    """The median time of a call, and the share of each stage in it."""
    rounds, stages = (PLAN.rounds or {}).get(name, 5), Counter()
    with contextlib.ExitStack() as stack:
        stack.callback(PLAN.meet_partner)  # also after a failure, to stay in step
        timed = _build(name, calls)
        if rounds > 1:
            timed.function(*timed.arguments())

    def function(*arguments: Any) -> None:
        if isinstance(outcome := timed.function(*arguments), Outcome):
            stages.update(outcome.stages)

    benchmark.pedantic(function, setup=lambda: (timed.arguments(), {}), rounds=rounds)
    shares = {stage: seconds / stages.total() for stage, seconds in stages.items()}
    return {"seconds": benchmark.stats.stats.median / timed.calls, "stages": shares}


def _report(name: str, findings: dict[str, Any]) -> None:
    if PLAN.output:
        with open(PLAN.output, "a", encoding="utf-8") as file:
            print(json.dumps({"name": name, **findings}), file=file)


@pytest.mark.filterwarnings("ignore::fastigapw.InputWarning", "ignore:Benchmark fixture was not used")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.benchmark(group=name.split("/")[0], timer=clock_for(name)))
        for name in _names()
    ],
)
def test_benchmark(name: str, calls: kernel_calls.KernelCalls, benchmark: Any) -> None:
    is_survey = PLAN.output is not None and PLAN.rounds is None
    try:
        _report(name, _survey(name, calls) if is_survey else _time(name, calls, benchmark))
    except kernel_calls.NeverCalledError as error:
        _report(name, {"skipped": str(error)})
        pytest.skip(str(error))
    except Exception as error:
        _report(name, {"failure": f"{type(error).__name__}: {error}"})
        raise
