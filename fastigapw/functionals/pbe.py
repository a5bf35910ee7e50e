"""The gradient functional of Perdew, Burke and Ernzerhof."""

import math

from fastigapw.arrays import Reals
from fastigapw.kernels.xc import PERDEW_WANG_FOR_PBE, evaluate_xc

NEEDS_GRADIENT = True
KAPPA, BETA = 0.804, 0.06672455060314922
MU = BETA * math.pi**2 / 3


def fill(*arrays: Reals) -> None:
    evaluate_xc(PERDEW_WANG_FOR_PBE, KAPPA, MU, BETA, *arrays)
