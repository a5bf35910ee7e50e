"""Numba's `njit`, made to work where no cache can be written, and the notice that kernels are being compiled."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])


def njit(*, cache: bool, **options: Any) -> Callable[[Function], Function]:
    """In a read-only installation Numba caches in the user's own folder. It raises if that is read-only too."""

    def decorate(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(cache=cache, **options)(function))
        except RuntimeError:
            return cast(Function, numba.njit(**options)(function))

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
