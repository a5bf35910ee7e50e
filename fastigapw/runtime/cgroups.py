"""The Linux control groups (cgroups) of this process, by which containers and schedulers limit its memory and cores."""

import re
from pathlib import Path


def group_folders(controller: str, root: Path = Path("/")) -> set[Path]:
    """Return the folders of this process's groups and all their ancestors, in version 2 and for a `controller` of 1."""
    # Each mount is the topmost group that it shows, and its folder. A container's begins part of the way down.
    pattern = rf"^(?:\S+ ){{3}}(\S+) (\S+) .* - cgroup(?:2 | .*\b{controller}\b)"
    mounts = re.findall(pattern, text_of(root / "proc/self/mountinfo"), re.M)
    mounts += [("/", "/sys/fs/cgroup"), ("/", f"/sys/fs/cgroup/{controller}")]
    return {
        root / mount.lstrip("/") / group.relative_to(top)
        for controllers, path in re.findall(r"^\d+:([^:]*):(.*)", text_of(root / "proc/self/cgroup"), re.M)
        if {"", controller} & set(controllers.split(","))  # version 2 names none
        for group in (Path(path), *Path(path).parents)
        for top, mount in mounts
        if group.is_relative_to(top)
    }


def text_of(path: str | Path) -> str:
    """Return a system file's text, or an empty string if it cannot be read."""
    try:
        return Path(path).read_text(errors="surrogateescape")
    except OSError:
        return ""


def number_in(path: str | Path, label: str = "") -> int | None:
    """Return the number after `label` at the start of a line of a system file, or None if there is none."""
    match = re.search(rf"^{label}\s*(\d+)", text_of(path), re.M)
    return int(match[1]) if match else None
