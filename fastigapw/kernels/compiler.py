"""Numba's `njit` with a disk cache that suits clusters, and the log messages that kernels are being compiled.

Numba's own cache ignores a folder that it cannot write to, and has an index that processes which start together can
corrupt. Here each compiled kernel is one file, written in one step, whose name holds a hash of all that it depends on.
"""

import contextlib
import hashlib
import logging
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, compiler, event, serialize
from numba.misc.appdirs import AppDirs

Function = TypeVar("Function", bound=Callable[..., Any])

_log = logging.getLogger("fastigapw")


def _hash(content: object) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]


@cache
def _source_hash(folder: Path) -> str:
    """Hash all modules in a folder, as a compiled kernel holds the code of those that it calls."""
    return _hash([path.read_bytes() for path in sorted(folder.glob("*.py"))])


def cache_folders(sources: Path = Path(__file__).parent) -> list[Path]:
    """Return the folders for the compiled kernels of the modules in `sources`, in the order in which they are tried."""
    name = f"{sources.name}_{_hash(sources)}"
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR, name)]
    return [sources / "__pycache__", Path(AppDirs("numba", appauthor=False).user_cache_dir, name)]


def writable_cache_folder() -> Path | None:
    """Return the folder to which the package's kernels are saved, if any can be written to."""
    for folder in cache_folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


class _KernelCache(caching.NullCache):
    """One kernel's files. Any of `cache_folders` is read, and the first that allows it is written."""

    def __init__(self, function: Callable[..., Any]) -> None:
        source = Path(function.__code__.co_filename).absolute()
        self._sources, self._kernel = source.parent, f"{source.stem}.{function.__name__}"

    def _paths(self, signature: Any, codegen: Any) -> list[Path]:
        target = _hash((str(signature), codegen.magic_tuple(), numba.__version__, sys.implementation.cache_tag))
        name = f"{self._kernel}.{_source_hash(self._sources)}.{target}.nbc"
        return [folder / name for folder in cache_folders(self._sources)]

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for path in self._paths(signature, context.codegen()):
            with contextlib.suppress(Exception):  # unpickling a damaged file can raise anything
                return compiler.CompileResult._rebuild(context, *pickle.loads(path.read_bytes()))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # it holds addresses of this process
            return
        content = serialize.dumps(compiled._reduce())
        for path in self._paths(signature, compiled.codegen):
            with contextlib.suppress(OSError):
                _write_in_one_step(path, content)
                for other in path.parent.glob(f"{self._kernel}.*.nbc"):
                    if _source_hash(self._sources) not in other.name:
                        other.unlink(missing_ok=True)
                return


def _write_in_one_step(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        unfinished.write_bytes(content)
        os.replace(unfinished, path)
    finally:
        unfinished.unlink(missing_ok=True)


def njit(*, cache: bool, **options: Any) -> Callable[[Function], Function]:
    """Return a decorator like `numba.njit`, with the cache above.

    A kernel whose name starts with an underscore is called only by other kernels. So it needs no entry from Python and
    no file, which spares much of the time that compiling takes.
    """

    def decorate(function: Function) -> Function:
        is_inner = function.__name__.startswith("_")
        kernel = numba.njit(no_cfunc_wrapper=True, no_cpython_wrapper=is_inner, **options)(function)
        if cache and not is_inner:
            kernel._cache = _KernelCache(function)
        return cast(Function, kernel)

    return decorate


class _Announcer(event.Listener):
    """Logs that compiling has begun, and at DEBUG each kernel, which a terminal shows in place."""

    has_begun = False

    def on_start(self, started: Any) -> None:
        function = started.data["dispatcher"].py_func
        if not self.has_begun:
            self.has_begun = True
            _log.info("Compiling kernels as they are needed; later runs load them, and `fastigapw compile` makes all")
        if function.__module__.startswith("fastigapw") and not function.__name__.startswith("_"):
            _log.debug("Compiling %s", function.__name__)

    def on_end(self, _: Any) -> None:
        pass


@contextlib.contextmanager
def announcing_compilation() -> Iterator[None]:
    """Log what Numba compiles within this context."""
    with event.install_listener("numba:compile", _Announcer()):
        yield
