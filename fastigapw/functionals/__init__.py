"""Exchange-correlation functionals E = ∫ e(ρ, σ), with σ = |∇ρ|².

Each is a module here, with `NEEDS_GRADIENT` and a function `fill` that takes flat arrays: ρ, then σ if it needs that,
then the buffers for e and its derivatives.
"""

import importlib
from types import ModuleType

import numpy as np

from fastigapw.arrays import Reals

FUNCTIONALS = ("lda", "lda-vwn", "pbe", "lda-pz", "pbesol", "revpbe")


def _functional(name: str) -> ModuleType:
    """Imported late, so that checking an input does not load Numba."""
    if name not in FUNCTIONALS:
        raise ValueError(f"unknown functional {name!r}; choose from {', '.join(FUNCTIONALS)}")
    return importlib.import_module(f"{__name__}.{name.replace('-', '_')}")


def needs_gradient(name: str) -> bool:
    return bool(_functional(name).NEEDS_GRADIENT)


def evaluate_functional(name: str, density: Reals, sigma: Reals | None = None) -> tuple[Reals, Reals, Reals | None]:
    """e, ∂e/∂ρ and ∂e/∂σ (None for a local functional), shaped like `density`. All are 0 where ρ ≤ 0."""
    inputs = [np.asarray(own, float) for own in (density, sigma)[: 1 + needs_gradient(name)]]
    if inputs[-1].shape != inputs[0].shape:
        raise ValueError(f"{name} needs the squared gradient at every point of the density")
    energy, *derivatives = outputs = [np.empty(inputs[0].shape) for _ in range(len(inputs) + 1)]
    _functional(name).fill(*(own.ravel() for own in inputs + outputs))
    return energy, derivatives[0], derivatives[1] if len(inputs) > 1 else None
