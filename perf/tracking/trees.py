"""The two sides of a comparison: which commit is the base, and a copy of each side's code to run in."""

import hashlib
import io
import json
import os
import re
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path
from typing import NamedTuple

from perf import ROOT
from perf.harness.origin import current_commit, current_origin, git

ACCEPTED = Path("perf/records/benchmarks.json")
OUTPUT = ROOT / "build" / "bench"
_NEEDED = ("fastigapw/", "perf/", "tests/__init__.py", "tests/cases/", "tests/data/expected.json", "pyproject.toml")
_UNNEEDED = re.compile(r"__pycache__|^perf/(records|validation|refit|peers|tests)/")
_TIMING = [f"perf/tracking/{name}.py" for name in ("test_benchmarks", "kernel_calls", "turns", "verdicts")]
_KERNELS = "fastigapw/kernels"
_KEPT_TREES = 6
_STAMP = 1e9  # older commits' caches know a source by its size and its time, so every copy gets this one

Files = dict[str, bytes]


class ComparisonError(Exception):
    """The comparison cannot be made."""


class Base(NamedTuple):
    """`commit` is None if the stored figures must serve. `reason` completes "the base is"."""

    commit: str | None
    reason: str


class Tree(NamedTuple):
    folder: Path
    label: str


def commit_named(name: str, root: Path = ROOT) -> str:
    if commit := git("rev-parse", "--short", "--verify", "--end-of-options", f"{name}^{{commit}}", root=root):
        return commit
    raise ComparisonError(f"git knows no commit {name!r} here")


def last_accepted(root: Path = ROOT) -> Base:
    """The last commit that changed the accepted figures. A rebase keeps that, where a stored name would be lost."""
    commit = git("log", "-1", "--format=%h", "--", str(ACCEPTED), root=root)
    is_shallow = git("rev-parse", "--is-shallow-repository", root=root) == "true"
    # In a shallow clone the oldest commit seems to add every file.
    if not commit or (is_shallow and not git("log", "-1", "--format=%P", commit, root=root)):
        return Base(None, "the stored figures, as there is no git history back to the last accepted commit")
    return Base(commit, "the last accepted commit")


def choose_base(name: str | None, root: Path = ROOT) -> Base:
    if name:
        return Base(commit_named(name, root), f"the commit asked for, {name}")
    if git("status", "--porcelain", root=root) and git("rev-parse", "--verify", "HEAD", root=root):
        return Base(commit_named("HEAD", root), "HEAD, as the working tree has changes")
    return last_accepted(root)


def _is_needed(name: str) -> bool:
    return name.startswith(_NEEDED) and not _UNNEEDED.search(name)


def _working_files() -> Files:
    paths = [path for top in _NEEDED for path in ((ROOT / top).rglob("*") if top.endswith("/") else [ROOT / top])]
    names = [path.relative_to(ROOT).as_posix() for path in paths if path.is_file()]
    return {name: (ROOT / name).read_bytes() for name in names if _is_needed(name)}


def _committed_files(commit: str) -> Files:
    """With the commit's own benchmarks, but timed by the present code. One from before this suite borrows all of it."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        files = {each.name: tar.extractfile(each).read() for each in tar if each.isfile() and _is_needed(each.name)}
    working = _working_files()
    if _TIMING[0] in files:
        return files | {name: working[name] for name in _TIMING}
    package = {name: content for name, content in files.items() if name.startswith("fastigapw/")}
    return package | {name: content for name, content in working.items() if not name.startswith("fastigapw/")}


def _digest(files: Files) -> str:
    origin = current_origin({})
    digest = hashlib.sha256(json.dumps([origin.machine, origin.versions]).encode())
    for name, content in sorted(files.items()):
        digest.update(f"{name} {len(content)}\n".encode() + content)
    return digest.hexdigest()[:12]


def _store(folder: Path) -> Path:
    """Where a tree's compiled kernels are kept, for all trees whose kernels have the same source."""
    sources = {module.name: module.read_bytes() for module in (folder / _KERNELS).glob("*.py")}
    return OUTPUT / "compiled" / _digest(sources)


def _keep_newest(folder: Path, count: int) -> None:
    for old in sorted(folder.iterdir(), key=lambda path: path.stat().st_mtime)[:-count]:
        shutil.rmtree(old)


def keep_compiled(tree: Tree) -> None:
    """So that another tree with the same kernels need not compile them."""
    store = _store(tree.folder)
    shutil.rmtree(store, ignore_errors=True)
    store.mkdir(parents=True)
    for compiled in (tree.folder / _KERNELS / "__pycache__").glob("*.nb[ic]"):
        shutil.copy(compiled, store)
    _keep_newest(store.parent, _KEPT_TREES)


def export(commit: str | None) -> Tree:
    """A copy of that commit, or of the working tree. It is named by its content, so edits during a run do no harm."""
    files = _working_files() if commit is None else _committed_files(commit)
    folder = OUTPUT / "trees" / _digest(files)
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        unfinished = Path(tempfile.mkdtemp(dir=folder.parent))
        for name, content in files.items():
            (path := unfinished / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
            os.utime(path, (_STAMP, _STAMP))
        if (store := _store(unfinished)).exists():
            shutil.copytree(store, unfinished / _KERNELS / "__pycache__")
        unfinished.rename(folder)
    folder.touch()
    _keep_newest(folder.parent, _KEPT_TREES)
    return Tree(folder, commit or current_commit())
