"""Slater's exchange, with the correlation of Perdew and Zunger."""

from fastigapw.arrays import Reals
from fastigapw.kernels.xc import PERDEW_ZUNGER, evaluate_lda

NEEDS_GRADIENT = False


def fill(density: Reals, energy: Reals, potential: Reals) -> None:
    evaluate_lda(density, PERDEW_ZUNGER, energy, potential)
