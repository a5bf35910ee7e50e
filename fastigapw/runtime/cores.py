"""How many threads a process may use, given the user's limits, a scheduler's, and the other ranks on its machine."""

import functools
import math
import os
import platform
from collections.abc import Iterable
from numbers import Integral
from pathlib import Path

from fastigapw.errors import InputError
from fastigapw.runtime.cgroups import group_folders, text_of
from fastigapw.runtime.mpi import Ranks

_MOST_THREADS = 100_000  # far above any machine, and within what BLAS can be told
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
# The cores that a scheduler gives: Slurm's to each process, and those of Slurm, PBS, Grid Engine and LSF to the job.
_TASK_VARIABLES = ("SLURM_CPUS_PER_TASK",)
_JOB_VARIABLES = ("SLURM_CPUS_ON_NODE", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC")


def thread_count(asked: int | None, ranks: Ranks | None = None) -> int:
    """Return the number of threads for this process. All `ranks` must call this together.

    That is the number `asked` for, or else the least limit on threads in the environment. With neither, it is this
    process's share of the cores that it is given.
    """
    if asked is not None and (
        isinstance(asked, bool) or not isinstance(asked, Integral) or not 1 <= asked <= _MOST_THREADS
    ):
        raise InputError(f"threads: must be a whole number from 1 to {_MOST_THREADS}, not {asked!r}")
    share = _share_of_cores(ranks or Ranks())
    return int(asked or min(_limits_in(_THREAD_VARIABLES), default=share))


def _limits_in(variables: Iterable[str]) -> list[int]:
    """Return the positive numbers that these environment variables hold, or begin a list with."""
    values = (os.environ.get(name, "").split(",")[0].strip() for name in variables)
    return [int(value) for value in values if value.isdecimal() and int(value) > 0]


def _share_of_cores(ranks: Ranks) -> int:
    """Divide the cores among the ranks that may run on them, and the job's allowance among those on this machine."""
    machine = platform.node()
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    neighbours = [theirs for name, theirs in ranks.exchange((machine, cores)) if name == machine]
    of_cores = len(cores) / sum(not cores.isdisjoint(theirs) for theirs in neighbours)
    of_job = min([group_quota(), *_limits_in(_JOB_VARIABLES)]) / len(neighbours)
    return max(1, int(min(of_cores, of_job, *_limits_in(_TASK_VARIABLES))))


@functools.cache
def group_quota(root: Path = Path("/")) -> float:
    """Return the least number of cores whose time this process's control groups allow, as `docker --cpus` sets it."""
    least = math.inf
    for folder in group_folders("cpu", root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # versions 2 and 1
            words = " ".join(text_of(folder / name) for name in names).split()
            if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):  # no limit is "max" or -1
                least = min(least, int(words[0]) / int(words[1]))
    return least
