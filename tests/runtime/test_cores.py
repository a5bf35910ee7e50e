"""The threads that a process takes when it is not told: its share of what the machine and the scheduler give."""

import math
import os
import platform
from types import SimpleNamespace

import pytest

from fastigapw.runtime import cores
from fastigapw.runtime.mpi import Ranks

SIXTEEN = set(range(16))


@pytest.fixture(autouse=True)
def sixteen_free_cores(monkeypatch):
    for name in (*cores._THREAD_VARIABLES, *cores._TASK_VARIABLES, *cores._JOB_VARIABLES):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: SIXTEEN, raising=False)


def ranks_beside(*others):
    """This rank, and others on (a machine, its cores). None is this machine."""
    messages = [(None, (machine or platform.node(), theirs)) for machine, theirs in others]
    return Ranks(SimpleNamespace(allgather=lambda own: [own, *messages]))


@pytest.mark.parametrize(
    ("variables", "quota", "others", "threads"),
    [
        ({}, math.inf, [], 16),
        ({}, 2.5, [], 2),
        ({}, 0.5, [], 1),
        ({"SLURM_CPUS_PER_TASK": "4", "SLURM_CPUS_ON_NODE": "8"}, math.inf, [], 4),
        ({"NSLOTS": "6", "NCPUS": "many"}, math.inf, [], 6),
        ({"NSLOTS": "6", "OMP_NUM_THREADS": "8,2"}, math.inf, [], 8),
        ({}, math.inf, [(None, SIXTEEN)] * 3, 4),
        ({}, math.inf, [(None, set(range(16, 32))), ("another", SIXTEEN)], 16),
        ({"NCPUS": "8"}, math.inf, [(None, SIXTEEN), ("another", SIXTEEN)], 4),
        ({}, math.inf, [(None, SIXTEEN)] * 20, 1),
    ],
)
def test_a_process_takes_its_share_of_the_cores(monkeypatch, variables, quota, others, threads):
    monkeypatch.setattr(cores, "group_quota", lambda: quota)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert cores.thread_count(None, ranks_beside(*others)) == threads
    assert cores.thread_count(3, ranks_beside(*others)) == 3


@pytest.mark.parametrize(
    ("groups", "files", "quota"),
    [
        ("0::/job/step", {"job/step/cpu.max": "max 100000", "job/cpu.max": "250000 100000"}, 2.5),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("3:cpu,cpuacct:/job", {"cpu/job/cpu.cfs_quota_us": 400000, "cpu/job/cpu.cfs_period_us": 100000}, 4),
        ("3:cpu,cpuacct:/job", {"cpu/job/cpu.cfs_quota_us": -1, "cpu/job/cpu.cfs_period_us": 100000}, math.inf),
        ("3:cpuset:/job", {"cpu/job/cpu.cfs_quota_us": 400000, "cpu/job/cpu.cfs_period_us": 100000}, math.inf),
    ],
)
def test_the_quota_is_the_least_along_the_control_groups(tmp_path, groups, files, quota):
    for name, content in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{n}": c for n, c in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert cores.group_quota(tmp_path) == quota
