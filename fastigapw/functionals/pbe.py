"""The gradient functional of Perdew, Burke and Ernzerhof."""

from fastigapw.kernels.xc import evaluate_pbe

NEEDS_GRADIENT = True
fill = evaluate_pbe
