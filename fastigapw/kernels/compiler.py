"""Numba's `njit`, made to work whatever becomes of its cache, and the notice that kernels are being compiled."""

import contextlib
import logging
import os
import pickle
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event

Function = TypeVar("Function", bound=Callable[..., Any])


class _DispensableCache(caching.FunctionCache):
    """A kernel whose files cannot be read or written is just compiled."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            self._forget()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except (OSError, EOFError, pickle.UnpicklingError):
            # Numba writes the index first, so it may now point to the code of an older kernel.
            self._forget()

    def _forget(self) -> None:
        with contextlib.suppress(OSError):
            os.unlink(self._cache_file._index_path)


def njit(*, cache: bool, **options: Any) -> Callable[[Function], Function]:
    """In a read-only installation Numba caches in the user's own folder. It raises if that is read-only too."""

    def decorate(function: Function) -> Function:
        kernel = numba.njit(**options)(function)
        if cache:
            with contextlib.suppress(RuntimeError):
                kernel._cache = _DispensableCache(function)
        return cast(Function, kernel)

    return decorate


class _FirstCompilation(event.Listener):
    has_spoken = False

    def on_start(self, _: Any) -> None:
        if not self.has_spoken:
            self.has_spoken = True
            logging.getLogger("fastigapw").info("Compiling kernels; later runs load them from Numba's cache")

    def on_end(self, _: Any) -> None:
        pass


@contextlib.contextmanager
def announcing_compilation() -> Iterator[None]:
    with event.install_listener("numba:compile", _FirstCompilation()):
        yield
