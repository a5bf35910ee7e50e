"""The gradient functional of Perdew, Burke and Ernzerhof."""

import math
from functools import partial

from fastigapw.kernels.xc import evaluate_pbe

NEEDS_GRADIENT = True
KAPPA, BETA = 0.804, 0.06672455060314922
MU = BETA * math.pi**2 / 3
fill = partial(evaluate_pbe, KAPPA, MU, BETA)
