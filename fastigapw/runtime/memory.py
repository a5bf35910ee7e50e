"""How many bytes of memory this process may use, given the machine, its control groups (cgroups) and `ulimit`."""

import functools
import math
import os
import re
from pathlib import Path

_GROUP_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # by controller; version 2 names none
_UNKNOWN_MACHINE = 16e9  # the bytes that caches are sized for, where the system does not say
# Each mount is the topmost control group that it shows, and its folder.
_USUAL_GROUP_MOUNTS = [("/", "/sys/fs/cgroup"), ("/", "/sys/fs/cgroup/memory")]


def available_bytes() -> float:
    """Return the least of the machine's free memory and what the control groups and `ulimit` still allow."""
    free, resident = _number("/proc/meminfo", "MemAvailable:"), 1024 * (_number("/proc/self/status", "VmRSS:") or 0)
    left = [limit - 1024 * (_number("/proc/self/status", label) or 0) for label, limit in _process_limits().items()]
    return max(min(_physical_bytes(math.inf) if free is None else 1024 * free, group_limit() - resident, *left), 0.0)


@functools.cache
def machine_bytes() -> float:
    """Return all the memory that this process may use. It does not change with the load, so runs can be repeated."""
    return min(_physical_bytes(_UNKNOWN_MACHINE), group_limit(), *_process_limits().values())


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
    # A container's mount begins at a group part of the way down, which is the fourth field.
    mount_table = _text(root / "proc/self/mountinfo")
    mounts = re.findall(r"^(?:\S+ ){3}(\S+) (\S+) .* - cgroup(?:2 | .*\bmemory\b)", mount_table, re.M)
    files = {
        root / mount.lstrip("/") / group.relative_to(top) / _GROUP_LIMIT_FILES[controller]
        for controllers, path in re.findall(r"^\d+:([^:]*):(.*)", _text(root / "proc/self/cgroup"), re.M)
        for controller in _GROUP_LIMIT_FILES.keys() & controllers.split(",")
        for group in (Path(path), *Path(path).parents)
        for top, mount in mounts + _USUAL_GROUP_MOUNTS
        if group.is_relative_to(top)
    }
    return min((limit for file in files if (limit := _number(file, "")) is not None), default=math.inf)


def _text(path: str | Path) -> str:
    """Return a file's text, or an empty string if it cannot be read."""
    try:
        return Path(path).read_text(errors="surrogateescape")
    except OSError:
        return ""


def _number(path: str | Path, label: str) -> int | None:
    """Return the number after `label` at the start of a line of a system file, or None if there is none."""
    match = re.search(rf"^{label}\s*(\d+)", _text(path), re.M)
    return int(match[1]) if match else None
