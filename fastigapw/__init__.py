"""Periodic, full-potential electronic structure: B-spline patches round the nuclei, plane waves elsewhere.

The numerical code is imported on first use, so importing the package is quick.
"""

import importlib
from typing import TYPE_CHECKING

from fastigapw.errors import ConvergenceError, InputError, InputWarning, OutputError
from fastigapw.runtime import VERSION

if TYPE_CHECKING:
    from fastigapw.driver import load, matrices, run
    from fastigapw.moving.relaxation import relax
    from fastigapw.result import Result

__version__ = VERSION
__all__ = [
    "ConvergenceError",
    "InputError",
    "InputWarning",
    "OutputError",
    "Result",
    "__version__",
    "load",
    "matrices",
    "relax",
    "run",
]

_HOMES = {"run": "driver", "load": "driver", "matrices": "driver", "relax": "moving.relaxation", "Result": "result"}
_SUBMODULES = ("analysis", "calculator", "properties")

if not TYPE_CHECKING:  # a type checker that saw this would accept every misspelt name

    def __getattr__(name: str) -> object:
        if name in _SUBMODULES:
            return importlib.import_module(f"{__name__}.{name}")
        if name in _HOMES:
            return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBMODULES])
