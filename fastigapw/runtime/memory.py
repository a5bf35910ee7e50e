"""The memory that this process may use, given the machine, its control groups (cgroups) and `ulimit`."""

import contextlib
import functools
import math
import os
from pathlib import Path

from fastigapw.runtime.cgroups import group_folders, number_in

_GROUP_LIMIT_FILES = "memory.max", "memory.limit_in_bytes"  # in versions 2 and 1
_LARGEST_REUSED = 31 * 2**20  # bytes: just below the 32 MiB from which glibc always maps an array anew
_UNKNOWN_MACHINE = 16e9  # the bytes that caches are sized for, where the system does not say


def available_bytes() -> float:
    """Return the least of the machine's free memory and what the control groups and `ulimit` still allow."""
    free, resident = number_in("/proc/meminfo", "MemAvailable:"), 1024 * (number_in("/proc/self/status", "VmRSS:") or 0)
    left = [limit - 1024 * (number_in("/proc/self/status", label) or 0) for label, limit in _process_limits().items()]
    return max(min(_physical_bytes(math.inf) if free is None else 1024 * free, group_limit() - resident, *left), 0.0)


@functools.cache
def machine_bytes() -> float:
    """Return all the memory that this process may use. It does not change with the load, so runs can be repeated."""
    return min(_physical_bytes(_UNKNOWN_MACHINE), group_limit(), *_process_limits().values())


@functools.cache
def reuse_freed_arrays() -> None:
    """Have glibc keep the memory of freed arrays for the next ones, which saves a tenth of the time on two threads.

    It maps each array anew that is larger than any it has freed so far (see `man mallopt`), and threads then queue for
    the page faults. So one array of the largest size that counts is freed here. It is never touched, and costs nothing.
    """
    import numpy as np

    with contextlib.suppress(MemoryError):
        np.empty(_LARGEST_REUSED, np.uint8)


def _physical_bytes(if_unknown: float) -> float:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else if_unknown


def _process_limits() -> dict[str, float]:
    """Return the limits of `ulimit`, each by the line of /proc/self/status that says how much is in use."""
    if os.name != "posix":
        return {}
    import resource

    kinds = {"VmSize:": resource.RLIMIT_AS, "VmData:": resource.RLIMIT_DATA}
    limits = {label: resource.getrlimit(kind)[0] for label, kind in kinds.items()}
    return {label: limit for label, limit in limits.items() if limit != resource.RLIM_INFINITY}


def group_limit(root: Path = Path("/")) -> float:
    """Return the least memory limit, in bytes, of this process's control groups and all their ancestors."""
    limits = (number_in(folder / name) for folder in group_folders("memory", root) for name in _GROUP_LIMIT_FILES)
    return min((limit for limit in limits if limit is not None), default=math.inf)
