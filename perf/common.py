"""What the benchmarks share: timers and a description of the machine."""

import contextlib
import json
import math
import os
import platform
import signal
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
OUTPUT = ROOT / "build" / "bench"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


def best_times(*functions, budget=3.0, rounds=9):
    """Each function's least time. They take turns, so that a slow spell of the machine hits them all."""
    best, spent = [math.inf] * len(functions), [0.0] * len(functions)
    for turn in range(rounds):
        for number, function in enumerate(functions):
            if spent[number] < budget or (turn < 2 and spent[number] < 20):
                start = time.perf_counter()
                function()
                seconds = time.perf_counter() - start
                best[number], spent[number] = min(best[number], seconds), spent[number] + seconds
    return best


class Process(NamedTuple):
    table: dict
    seconds: float
    peak: float


def whole_process(source, threads=1):
    """A run in a new process: its result, its time from start to end, and its peak resident memory in bytes."""
    return processes_in_turn(source, [threads], None)[0]


def processes_in_turn(source, thread_counts, turn):
    """One for each count. Only one runs at a time, for `turn` seconds over its threads, so all see the same drift."""
    running, seconds, finished = {}, dict.fromkeys(thread_counts, 0.0), {}
    with contextlib.ExitStack() as stack:
        while waiting := [own for own in thread_counts if own not in finished]:
            for threads in waiting:
                start = time.perf_counter()
                if threads not in running:
                    running[threads] = stack.enter_context(_started(source, threads))
                    stack.callback(running[threads].kill)
                process = running[threads]
                process.send_signal(signal.SIGCONT)
                try:
                    finished[threads] = process.communicate(timeout=turn and turn / threads)
                except subprocess.TimeoutExpired:
                    process.send_signal(signal.SIGSTOP)
                seconds[threads] += time.perf_counter() - start
                if process.returncode:
                    raise RuntimeError(f"the run failed:\n{finished[threads][1]}")
    answers = [json.loads(finished[own][0]) for own in thread_counts]
    return [Process(table, seconds[own], peak) for own, (table, peak) in zip(thread_counts, answers, strict=True)]


def _started(source, threads):
    script = (
        "import json, sys, fastigapw;"
        f"table = fastigapw.run(json.loads(sys.argv[1]), threads={threads}).to_dict();"
        "peak = next(line for line in open('/proc/self/status') if 'VmHWM' in line);"
        "print(json.dumps([table, int(peak.split()[1]) * 1024]))"
    )
    command = [sys.executable, "-c", script, json.dumps(source)]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    facts = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    processor = " ".join(facts.get(key, "") for key in ("model name", "cpu family", "model")).strip()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "numpy", "scipy", "pyfftw"))
    return (
        f"{processor or platform.processor()}, {os.cpu_count()} cores; Python {platform.python_version()}, {libraries}"
    )
