"""Exchange-correlation functionals E = ∫ e(ρ, ∇ρ). With spin, a density has the magnetisation as a second row.

Each is a module here, with `NEEDS_GRADIENT` and a function `fill`. That takes the density and its gradient, with the
points on one last axis, then zeroed buffers for e and its derivatives by those two.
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


def evaluate_functional(name: str, density: Reals, gradient: Reals | None = None) -> tuple[Reals, Reals, Reals | None]:
    """e, the potential ∂e/∂ρ, and the flux ∂e/∂∇ρ, which a local functional lacks. All are 0 where ρ ≤ 0.

    `density` has the shape (rows, *points), and `gradient` (rows, axes, *points).
    """
    rows, *points = density.shape
    if not needs_gradient(name):
        gradient = np.empty((rows, 0, *points))
    if gradient is None or (len(gradient), *gradient.shape[2:]) != density.shape:
        raise ValueError(f"{name} needs the gradient at every point of the density")
    energy, potential, flux = np.zeros(points), np.zeros(density.shape), np.zeros(gradient.shape)
    pieces = zip((density, gradient, energy, potential, flux), (1, 2, 0, 1, 2), strict=True)
    _functional(name).fill(
        *(np.ascontiguousarray(own, float).reshape(*own.shape[:kept], energy.size) for own, kept in pieces)
    )
    return energy, potential, flux if needs_gradient(name) else None
