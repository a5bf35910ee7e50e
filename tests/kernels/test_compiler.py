"""The cache of compiled kernels on full, damaged, read-only and shared disks, and `fastigapw compile`."""

import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from fastigapw.cli import main
from fastigapw.kernels import compiler
from tests.cases.processes import python


def call_kernel(folder, largest_file="resource.RLIM_INFINITY", argument=1, **variables):
    """What the kernel returns in a new process, and how often that found it in the cache."""
    script = f"""
import resource, kernel
resource.setrlimit(resource.RLIMIT_FSIZE, ({largest_file}, resource.RLIM_INFINITY))
print([kernel.add({argument}), sum(kernel.add.stats.cache_hits.values())])
"""
    variables.setdefault("NUMBA_CACHE_DIR", str(folder / "cache"))
    done = python(script, folder, PYTHONDONTWRITEBYTECODE="1", **variables)
    assert done.stderr == ""
    return json.loads(done.stdout)


def write_kernel(folder, term):
    source = f"from fastigapw.kernels.compiler import njit\n@njit(cache=True)\ndef add(x):\n    return x + {term}\n"
    (folder / "kernel.py").write_text(source)


def test_a_full_disk_under_the_kernel_cache_stops_nothing(tmp_path):
    write_kernel(tmp_path, 1)
    assert [call_kernel(tmp_path, 0), call_kernel(tmp_path), call_kernel(tmp_path)] == [[2, 0], [2, 0], [2, 1]]


def test_a_write_that_fails_half_way_does_not_bring_back_an_older_kernel(tmp_path):
    write_kernel(tmp_path, 1)
    call_kernel(tmp_path)
    half = next(tmp_path.rglob("*.nbc")).stat().st_size // 2
    write_kernel(tmp_path, 10)
    assert [call_kernel(tmp_path, half), call_kernel(tmp_path)] == [[11, 0], [11, 0]]


def test_a_cache_file_cut_short_is_replaced(tmp_path):
    write_kernel(tmp_path, 1)
    call_kernel(tmp_path)
    path = next(tmp_path.rglob("*.nbc"))
    os.truncate(path, path.stat().st_size // 2)
    assert [call_kernel(tmp_path), call_kernel(tmp_path)] == [[2, 0], [2, 1]]


def test_kernels_in_a_read_only_installation_are_used(tmp_path):
    write_kernel(tmp_path, 1)
    call_kernel(tmp_path, NUMBA_CACHE_DIR="")
    os.utime(tmp_path / "kernel.py", (1e9, 1e9))  # as the layers of a container's image may
    (tmp_path / "__pycache__").chmod(0o555)
    # Root may write anywhere, but not beyond the limit on a file's size.
    assert call_kernel(tmp_path, 0, NUMBA_CACHE_DIR="") == [2, 1]


def test_a_change_in_a_kernel_that_another_calls_is_noticed(tmp_path):
    header = "from fastigapw.kernels.compiler import njit\n"
    (tmp_path / "kernel.py").write_text(f"{header}from inner import term\nadd = njit(cache=True)(lambda x: x + term())")
    for term in (1, 10):
        (tmp_path / "inner.py").write_text(f"{header}@njit(cache=True)\ndef term():\n    return {term}\n")
        assert call_kernel(tmp_path) == [1 + term, 0]


def test_processes_that_start_together_keep_their_own_types_apart(tmp_path):
    write_kernel(tmp_path, 1)
    with ThreadPoolExecutor() as pool:
        for hits in ({0, 1}, {1}):
            found = list(pool.map(lambda argument: call_kernel(tmp_path, argument=argument), (1, 1.5, True, 1.5)))
            assert [value for value, _ in found] == [2, 2.5, 2, 2.5] and {hit for _, hit in found} <= hits


def test_compiling_ahead_is_refused_if_nothing_can_be_saved(tmp_path, monkeypatch, capsys):
    (tmp_path / "file").touch()
    monkeypatch.setattr(compiler, "cache_folders", lambda: [tmp_path / "file" / "cache"])
    assert main(["compile"]) == 2
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_compiling_ahead_reaches_every_kernel():
    script = """
import importlib, pkgutil, numba, fastigapw.kernels
from fastigapw.cli import main
assert main(["compile"]) == 0
for found in pkgutil.walk_packages(fastigapw.__path__, "fastigapw."):
    if ".kernels" not in found.name and found.name != "fastigapw.__main__":
        for name, kernel in vars(importlib.import_module(found.name)).items():
            assert not isinstance(kernel, numba.core.dispatcher.Dispatcher) or kernel.signatures, name
"""
    done = python(script)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_after_compiling_ahead_no_example_compiles_anything(tmp_path):
    script = """
from pathlib import Path
from fastigapw.cli import main
for example in sorted(Path("fastigapw/examples").glob("*.toml")):
    assert main(["run", str(example)]) == 0
"""
    assert python("from fastigapw.cli import main; main(['compile'])", NUMBA_CACHE_DIR=str(tmp_path)).returncode == 0
    done = python(script, NUMBA_CACHE_DIR=str(tmp_path))
    assert done.returncode == 0 and "Compiling" not in done.stderr
