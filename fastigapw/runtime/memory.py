"""The memory at hand."""

import math
import os
import re
from pathlib import Path

_GROUP_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # by controller; version 2 names none
_USUAL_GROUP_MOUNTS = [("/", "/sys/fs/cgroup"), ("/", "/sys/fs/cgroup/memory")]


def available_bytes() -> float:
    """The least of the machine's free memory and what the control groups and `ulimit` still allow."""
    limits = [math.inf]
    if (free := _field("/proc/meminfo", "MemAvailable:")) is not None:
        limits.append(1024 * free)
    elif hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    resident = 1024 * (_field("/proc/self/status", "VmRSS:") or 0)
    limits.append(group_limit() - resident)
    if os.name == "posix":
        import resource

        for kind, used in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(limit - 1024 * (_field("/proc/self/status", used) or 0))
    return max(min(limits), 0.0)


def group_limit(root: Path = Path("/")) -> float:
    """The least memory limit of this process's control groups and all their ancestors."""
    # A container's mount begins at a group part of the way down, which is the fourth field.
    mounts = re.findall(
        r"^(?:\S+ ){3}(\S+) (\S+) .* - cgroup(?:2 | .*\bmemory\b)", _text(root / "proc/self/mountinfo"), re.M
    )
    files = {
        root / mount.lstrip("/") / group.relative_to(top) / _GROUP_LIMIT_FILES[controller]
        for controllers, path in re.findall(r"^\d+:([^:]*):(.*)", _text(root / "proc/self/cgroup"), re.M)
        for controller in _GROUP_LIMIT_FILES.keys() & controllers.split(",")
        for group in (Path(path), *Path(path).parents)
        for top, mount in mounts + _USUAL_GROUP_MOUNTS
        if group.is_relative_to(top)
    }
    return min((limit for file in files if (limit := _field(file, "")) is not None), default=math.inf)


def _text(path: str | Path) -> str:
    try:
        return Path(path).read_text(errors="surrogateescape")
    except OSError:
        return ""


def _field(path: str | Path, label: str) -> int | None:
    """The number after `label` in a file of the operating system, if there is one."""
    found = re.search(rf"^{label}\s*(\d+)", _text(path), re.M)
    return int(found[1]) if found else None
