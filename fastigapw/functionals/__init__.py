"""Exchange-correlation functionals E = ∫ e(ρ, σ), with σ = |∇ρ|²."""

from __future__ import annotations

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.kernels.xc import evaluate_lda, evaluate_pbe

FUNCTIONALS = ("lda", "lda-vwn", "pbe")


def needs_gradient(name: str) -> bool:
    return name == "pbe"


def evaluate_functional(name: str, density: Reals, sigma: Reals | None = None) -> tuple[Reals, Reals, Reals | None]:
    """e, ∂e/∂ρ and ∂e/∂σ (None for a local functional), shaped like `density`. All are 0 where ρ ≤ 0."""
    if name not in FUNCTIONALS:
        raise ValueError(f"unknown functional {name!r}; choose from {', '.join(FUNCTIONALS)}")
    density = np.asarray(density, float)
    energy, by_density = np.empty(density.shape), np.empty(density.shape)
    if not needs_gradient(name):
        evaluate_lda(density.ravel(), name == "lda-vwn", energy.ravel(), by_density.ravel())
        return energy, by_density, None
    if sigma is None or np.shape(sigma) != density.shape:
        raise ValueError(f"{name} needs the squared gradient at every point of the density")
    by_sigma = np.empty(density.shape)
    evaluate_pbe(
        density.ravel(), np.asarray(sigma, float).ravel(), energy.ravel(), by_density.ravel(), by_sigma.ravel()
    )
    return energy, by_density, by_sigma
