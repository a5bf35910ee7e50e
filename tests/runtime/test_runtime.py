"""What a run meets on a real machine: control groups, BLAS's thread limits and launchers."""

import json
import math
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest
import scipy.linalg  # noqa: F401 - loads SciPy's BLAS before any limit is set
from threadpoolctl import threadpool_info, threadpool_limits

import fastigapw
from fastigapw.accuracy import planning
from fastigapw.accuracy.choice import choose_basis
from fastigapw.accuracy.refinement import solve_to_tolerance
from fastigapw.accuracy.sampling import kpoints_of
from fastigapw.bases.discretisation import Discretiser
from fastigapw.cli import main
from fastigapw.io.input import load_job
from fastigapw.runtime import memory, parallel
from fastigapw.runtime.mpi import Ranks, launched_rank, launched_world
from fastigapw.scf.solution import Problem
from fastigapw.scf.workload import Workload
from tests.cases.processes import python
from tests.cases.reference import box, case, run

ROOT = Path(__file__).parents[2]
EXAMPLE = str(ROOT / "fastigapw/examples/example1.toml")
V1, V2 = "sys/fs/cgroup/memory{}/memory.limit_in_bytes", "sys/fs/cgroup{}/memory.max"
LARGE_JOB = 1e12  # bytes


@pytest.mark.parametrize(
    ("groups", "mounts", "limits", "least"),
    [
        ("0::/job/step", "", {V2.format("/job/step"): 300, V2.format("/job"): 500, V2.format("/other"): 1}, 300),
        ("0::/job/step/task", "", {V2.format("/job/step/task"): "max", V2.format("/job"): 500}, 500),
        ("0::/", "", {V2.format(""): 700}, 700),
        ("5:cpu:/other\n4:memory:/job/step\n0::/", "", {V1.format("/job"): 200, V1.format("/other"): 1}, 200),
        ("4:cpu,memory:/job", "", {V1.format("/job"): 2**63 - 4096, V1.format(""): 900}, 900),
        ("4:memory:/docker/name", "", {V1.format(""): 400}, 400),
        (
            "4:memory:/docker/name/job",
            "36 32 0:33 /docker/name /sys/fs/cgroup/memory rw master:9 - cgroup cgroup rw,memory",
            {V1.format(""): 400, V1.format("/job"): 100},
            100,
        ),
        ("0::/job", "42 32 0:39 / /groups rw - cgroup2 cgroup2 rw", {"groups/job/memory.max": 600}, 600),
        ("0::/job", "", {V2.format("/job"): "max"}, math.inf),
        ("", "", {}, math.inf),
    ],
)
def test_the_memory_limit_is_the_least_along_the_control_groups(tmp_path, groups, mounts, limits, least):
    for name, content in {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert memory.group_limit(tmp_path) == least


def test_a_job_above_its_groups_limit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "group_limit", lambda: 1e8)
    with pytest.raises(fastigapw.InputError, match=r"^memory: "):
        run(case("example4", basis=box(20, 2, 8)))


def test_a_refined_basis_must_fit_in_one_ranks_share_of_memory(monkeypatch):
    class OneOfTwo(Ranks):
        size = 2

    job = load_job(case("example1"))
    budget = planning.plan_basis(job, Workload()).budget
    budget = replace(budget, patches=100 * budget.patches)
    coarse = planning.Plan(choose_basis(job.model, job.basis, job.solver.states, budget), budget, 0, False)
    monkeypatch.setattr(os, "cpu_count", lambda: 2)
    monkeypatch.setattr(planning, "available_bytes", lambda: 1.5e9)
    monkeypatch.setattr("fastigapw.accuracy.planning.needed_bytes", lambda *_: 1e9)

    def failure(ranks):
        problem = Problem(job, kpoints_of(job), Discretiser(job.model), parallel.Team(ranks=ranks))
        return solve_to_tolerance(problem, coarse, None, None).failure

    assert failure(Ranks()) is None
    assert "would not fit in memory" in failure(OneOfTwo())


def blas_threads(*_):
    threaded = [library for library in threadpool_info() if library.get("threading_layer") != "disabled"]
    return {library["num_threads"] for library in threaded if library["user_api"] == "blas"}


def in_a_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def team_of(threads, kpoints=1):
    return parallel.working_team(threads, kpoints, LARGE_JOB, Ranks())


def test_after_a_run_the_users_limits_work_from_any_thread():
    script = """
import threading, fastigapw, threadpoolctl
def limit():
    with threadpoolctl.threadpool_limits(3):
        print({library["num_threads"] for library in threadpoolctl.threadpool_info()})
fastigapw.run("fastigapw/examples/example1.toml")
thread = threading.Thread(target=limit)
thread.start()
thread.join()
"""
    assert python(script).stdout == "{3}\n"


def test_a_run_in_a_thread_has_its_limit_and_gives_the_users_back():
    seen = []
    with threadpool_limits(3):
        in_a_thread(lambda: fastigapw.run(case("example3"), threads=1, callback=lambda _: seen.append(blas_threads())))
        assert (seen[0], blas_threads()) == ({1}, {3})


def test_overlapping_runs_have_the_least_limit_and_the_last_one_out_restores():
    first, second = team_of(2), team_of(1)
    with threadpool_limits(3), ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        assert one.submit(blas_threads).result() == {2}
        other.submit(second.__enter__).result()
        assert other.submit(blas_threads).result() == {1}
        one.submit(first.__exit__, None, None, None).result()
        assert other.submit(blas_threads).result() == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert blas_threads() == {3}


def test_a_blas_with_a_limit_in_each_thread_is_limited_in_the_workers_too(monkeypatch):
    class Library(threading.local):
        num_threads = 8

        def set_num_threads(self, count):
            self.num_threads = count

    library = Library()
    monkeypatch.setattr(parallel, "_blas_libraries", lambda _: ([], [library]))
    with team_of(4, kpoints=2) as team:
        assert {library.num_threads, *team.map(lambda _: library.num_threads, range(4))} == {2}
    assert library.num_threads == 8


def test_the_blas_that_primme_loads_after_a_first_run_is_limited_too():
    pytest.importorskip("primme")
    script = """
import fastigapw, threadpoolctl
def show(_):
    print({library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"})
for name in ("lobpcg", "primme"):
    fastigapw.run("fastigapw/examples/example3.toml", overrides=[f"solver.name={name}"], threads=1, callback=show)
"""
    done = python(script, OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="2")
    assert (done.returncode, set(done.stdout.splitlines())) == (0, {"{1}"})


def set_variables(monkeypatch, text):
    for pair in text.split():
        monkeypatch.setenv(*pair.split("="))


@pytest.mark.parametrize(
    "variables",
    [
        "SLURM_NTASKS=4 PMIX_NAMESPACE=job PMIX_RANK=0 OMPI_COMM_WORLD_RANK=0 OMPI_COMM_WORLD_SIZE=1",
        "SLURM_NTASKS=4 PMIX_NAMESPACE=job PMIX_RANK=0",
        "SLURM_STEP_NUM_TASKS=4 PMIX_NAMESPACE=job PMIX_RANK=2 PMI_RANK=0 PMI_SIZE=1",
        "PMI_RANK=2 PMI_SIZE=4 PMIX_NAMESPACE=job OMPI_COMM_WORLD_RANK=0 OMPI_COMM_WORLD_SIZE=1",
        "PMI_RANK=1",
        "PMI_RANK=1 PMI_SIZE=",
    ],
)
def test_one_rank_is_one_rank(monkeypatch, variables):
    set_variables(monkeypatch, variables)
    assert (launched_rank(), launched_world()) == (None, None)


@pytest.mark.parametrize(
    "variables",
    [
        "PMIX_NAMESPACE=job PMIX_RANK=1 OMPI_COMM_WORLD_RANK=1 OMPI_COMM_WORLD_SIZE=2 SLURM_STEP_NUM_TASKS=1",
        "PMIX_NAMESPACE=job PMIX_RANK=1 SLURM_STEP_NUM_TASKS=2",
        "PMI_FD=9 PMI_RANK=1 PMI_SIZE=2",
    ],
)
def test_a_rank_that_leaves_a_command_to_the_first_says_so(monkeypatch, capsys, variables):
    set_variables(monkeypatch, variables)
    for arguments in (["example"], ["run", EXAMPLE, "--dry-run"]):
        assert main(arguments) == 0
        assert capsys.readouterr() == ("", "rank 1: this command is not shared among ranks, so it is left to rank 0\n")


@pytest.mark.parametrize("variables", ["PMI_RANK=1", "PMI_RANK=1 PMI_SIZE=2", "PMIX_RANK=1 SLURM_NTASKS=2"])
def test_stray_variables_do_not_make_a_command_skip_its_work(monkeypatch, capsys, tmp_path, variables):
    set_variables(monkeypatch, variables)
    source, cube = str(ROOT / "fastigapw/examples/helium-sc.toml"), tmp_path / "density.cube"
    assert main(["cube", source, str(cube), "--set", "basis.tolerance=1e-2"]) == 0
    assert cube.stat().st_size > 0
    assert main(["run", EXAMPLE, "--dry-run", "--json"]) == 0
    assert "basis" in json.loads(capsys.readouterr().out)


def test_a_run_told_of_ranks_that_it_cannot_reach_says_so(monkeypatch, capsys):
    set_variables(monkeypatch, "PMI_RANK=1 PMI_SIZE=2")
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    assert main(["run", EXAMPLE]) == 2
    assert capsys.readouterr().err.startswith("error: mpi: ")
