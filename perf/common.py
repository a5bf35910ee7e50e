"""What the benchmarks share: timers and a description of the machine."""

import json
import math
import os
import platform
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
    script = (
        "import json, sys, fastigapw;"
        f"table = fastigapw.run(json.load(sys.stdin), threads={threads}).to_dict();"
        "peak = next(line for line in open('/proc/self/status') if 'VmHWM' in line);"
        "print(json.dumps([table, int(peak.split()[1]) * 1024]))"
    )
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", script], input=json.dumps(source), cwd=ROOT, capture_output=True, text=True, check=True
    )
    table, peak = json.loads(done.stdout)
    return Process(table, time.perf_counter() - start, peak)


def stolen_seconds():
    """For which the host of a virtual machine has so far kept its cores from running, summed over them."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    facts = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    processor = " ".join(facts.get(key, "") for key in ("model name", "cpu family", "model")).strip()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "numpy", "scipy", "pyfftw"))
    return (
        f"{processor or platform.processor()}, {os.cpu_count()} cores; Python {platform.python_version()}, {libraries}"
    )
