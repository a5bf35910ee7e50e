"""The memory that a basis will need, worked out before anything large is made, and the memory at hand."""

from __future__ import annotations

import math
import os
import re
from pathlib import Path

import numpy as np

from fastigapw.basis.basis import chosen, pseudo_charge_band, wave_radius
from fastigapw.model.model import Model
from fastigapw.operators.wave_block import dense_limit
from fastigapw.settings import BasisSettings
from fastigapw.solvers.kpoint import guard_count
from fastigapw.solvers.schur import DENSE_RANK_RATIO, expected_rank

_GROUP_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # by controller; version 2 names none
_USUAL_GROUP_MOUNTS = [("/", "/sys/fs/cgroup"), ("/", "/sys/fs/cgroup/memory")]


def _ball(model: Model, radius: float) -> float:
    """The number of reciprocal vectors within a radius."""
    dimension = model.cell.dimension
    return 1 + (np.pi if dimension == 2 else 4 * np.pi / 3) * (radius * model.cell.length / (2 * np.pi)) ** dimension


def _patch_sizes(model: Model, settings: BasisSettings) -> tuple[float, float, float]:
    """The patches' unknowns, matrix entries and field values."""
    dimension = model.cell.dimension
    if settings.method != "iga" and not settings.half_width:
        return 0, 0, 0
    degree = chosen(settings.degree)
    if settings.patch == "sphere":
        lmax, layers = chosen(settings.lmax), np.array(settings.layers)
        sizes = (lmax + 1) ** 2 * (degree / 2 + 2) + 9 * layers + 2 * degree
        points = (layers + 1) * (degree / 2 + lmax + 2)
        return sizes.sum(), (sizes**2).sum(), points.sum() * (lmax + 2) ** 2
    if settings.method == "iga":
        elements = np.array([settings.elements], float)
    elif settings.knots is not None:
        elements = np.full((len(chosen(settings.half_width)), dimension), len(settings.knots) + 1.0)
    else:
        elements = np.outer(np.array(settings.elements) + 2.0 * np.array(settings.layers), np.ones(dimension))
    unknowns = (elements + degree + (degree - 1) * any(settings.layers or ())).prod(axis=1).sum()
    width = 2 * degree + 1
    return unknowns, unknowns * width**dimension, (elements * width).prod(axis=1).sum()


def expected_bytes(model: Model, settings: BasisSettings, states: int, kpoints: int, threads: int = 1) -> float:
    """For one solve of `kpoints` k-points in this process. It is meant to be right within a factor of two."""
    dimension, columns = model.cell.dimension, states + guard_count(states)
    radius = 0.0 if settings.method == "iga" else wave_radius(model, chosen(settings.cutoff))
    waves, band = _ball(model, radius), 2 * radius
    unknowns, entries, values = _patch_sizes(model, settings)
    item = 16 if kpoints > 1 else 12
    each_kpoint = item * columns * (waves + unknowns)
    working = 32 * each_kpoint + 70 * (4 / np.pi if dimension == 2 else 6 / np.pi) * _ball(model, band)
    if settings.half_width:
        rank, spheres = expected_rank(model, settings), len(settings.half_width) * (settings.patch == "sphere")
        if waves <= dense_limit(dimension, spheres):
            each_kpoint, working = each_kpoint + 3 * item * waves**2, working + 5 * item * waves**2
        elif waves <= DENSE_RANK_RATIO * rank:
            each_kpoint, working = each_kpoint + item * waves**2, working + 5 * item * waves**2
        else:
            each_kpoint, working = each_kpoint + item * waves * rank, working + 3 * item * waves * rank
        if spheres:
            each_kpoint += item * waves * spheres * (chosen(settings.lmax) + 1) ** 2
            band = max(band, pseudo_charge_band(chosen(settings.precision)) / min(settings.half_width))
    modes = _ball(model, band)
    shared = 400 * modes + 44 * entries + 40 * values
    if settings.patch == "sphere":
        shared += 8 * modes * ((chosen(settings.lmax) + 2) ** 2 + len(chosen(settings.half_width)))
    if model.kind != "linear" or settings.patch == "sphere":
        shared += (1500 if dimension == 3 else 500) * modes
    if model.kind != "linear":
        shared += 30 * (16 * modes + 8 * values)
    return float(shared + kpoints * each_kpoint + min(threads, kpoints) * working)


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
