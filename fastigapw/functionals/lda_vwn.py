"""Slater's exchange, with the correlation of Vosko, Wilk and Nusair."""

from fastigapw.arrays import Reals
from fastigapw.kernels.xc import VOSKO_WILK_NUSAIR, evaluate_lda

NEEDS_GRADIENT = False


def fill(density: Reals, energy: Reals, potential: Reals) -> None:
    evaluate_lda(density, VOSKO_WILK_NUSAIR, energy, potential)
