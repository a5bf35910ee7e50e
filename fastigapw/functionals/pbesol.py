"""PBE with the gradient expansions that suit solids, by Perdew and others (2008)."""

from fastigapw.arrays import Reals
from fastigapw.functionals.pbe import KAPPA
from fastigapw.kernels.xc import evaluate_pbe

NEEDS_GRADIENT = True
MU, BETA = 10 / 81, 0.046


def fill(*arrays: Reals) -> None:
    evaluate_pbe(KAPPA, MU, BETA, *arrays)
