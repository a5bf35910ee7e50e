"""PBE with the higher bound on exchange of Zhang and Yang (1998)."""

from functools import partial

from fastigapw.functionals.pbe import BETA, MU
from fastigapw.kernels.xc import evaluate_pbe

NEEDS_GRADIENT = True
KAPPA = 1.245
fill = partial(evaluate_pbe, KAPPA, MU, BETA)
