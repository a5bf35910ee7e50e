"""PBE with the higher bound on exchange of Zhang and Yang (1998)."""

from fastigapw.arrays import Reals
from fastigapw.functionals.pbe import BETA, MU
from fastigapw.kernels.xc import evaluate_pbe

NEEDS_GRADIENT = True
KAPPA = 1.245


def fill(*arrays: Reals) -> None:
    evaluate_pbe(KAPPA, MU, BETA, *arrays)
