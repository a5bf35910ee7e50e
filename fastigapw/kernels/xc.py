"""Exchange and correlation of an unpolarised density ρ, with σ = |∇ρ|² and r_s = (3 / 4πρ)^(1/3).

Correlation is that of Perdew and Wang (1992), Perdew and Zunger (1981), Vosko, Wilk and Nusair (1980, fit 5), or
Perdew, Burke and Ernzerhof (1996), with libxc's constants. Each kernel fills the energy per volume and its derivatives.
"""

import math

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.kernels.compiler import njit

# Densities below this count as zero. The potential there is 2e-10, so the step that this makes is harmless.
_VACUUM = 1e-30

_RADIUS = (3 / (4 * math.pi)) ** (1 / 3)  # r_s ρ^(1/3)
_FERMI = (9 * math.pi / 4) ** (1 / 3)  # k_F r_s
_SLATER = -0.75 * _FERMI / math.pi  # ε_x r_s
_PW_AMPLITUDE, _PW_MOD_AMPLITUDE = 0.031091, 0.0310907
_GAMMA = (1 - math.log(2)) / math.pi**2
PERDEW_WANG, PERDEW_ZUNGER, VOSKO_WILK_NUSAIR = range(3)


@njit(cache=True, nogil=True, error_model="numpy")
def _perdew_wang(rs: float, amplitude: float) -> tuple[float, float]:
    """The correlation energy ε per electron, and ρ dε/dρ."""
    alpha, b1, b2, b3, b4 = 0.21370, 7.5957, 3.5876, 1.6382, 0.49294
    x = math.sqrt(rs)
    series = 2 * amplitude * x * (b1 + x * (b2 + x * (b3 + x * b4)))
    growth = amplitude * x * (b1 + x * (2 * b2 + x * (3 * b3 + x * 4 * b4)))
    logarithm = math.log1p(1 / series)
    factor = -2 * amplitude * (1 + alpha * rs)
    return factor * logarithm, (2 * amplitude * alpha * rs * logarithm + factor * growth / (series * (series + 1))) / 3


@njit(cache=True, nogil=True, error_model="numpy")
def _vosko_wilk_nusair(rs: float) -> tuple[float, float]:
    """The correlation energy ε per electron, and ρ dε/dρ."""
    amplitude, b, c, x0 = 0.0310907, 3.72744, 12.9352, -0.10498
    q = math.sqrt(4 * c - b * b)
    share = b * x0 / (x0 * x0 + b * x0 + c)
    x = math.sqrt(rs)
    inverse = 1 / (rs + b * x + c)
    angle = 2 / q * (b - share * (b + 2 * x0)) * math.atan(q / (2 * x + b))
    energy = math.log(rs * inverse) - share * math.log((x - x0) ** 2 * inverse) + angle
    return amplitude * energy, -amplitude / 3 * (c - b * x0 * x / (x - x0)) * inverse


@njit(cache=True, nogil=True, error_model="numpy")
def _perdew_zunger(rs: float) -> tuple[float, float]:
    """The correlation energy ε per electron, and ρ dε/dρ."""
    gamma, beta1, beta2, a, b, c, d = -0.1423, 1.0529, 0.3334, 0.0311, -0.048, 0.002, -0.0116
    if rs < 1:
        logarithm = math.log(rs)
        return (a + c * rs) * logarithm + b + d * rs, -(a + rs * (c * logarithm + c + d)) / 3
    root = beta1 * math.sqrt(rs)
    inverse = 1 / (1 + root + beta2 * rs)
    return gamma * inverse, gamma * inverse**2 * (root / 2 + beta2 * rs) / 3


@njit(cache=True, nogil=True, error_model="numpy")
def evaluate_lda(density: Reals, fit: int, energy: Reals, potential: Reals) -> None:
    """Slater exchange, with this fit of the correlation."""
    for i in range(len(density)):
        rho = density[i]
        if rho < _VACUUM:
            energy[i] = potential[i] = 0.0
            continue
        rs = _RADIUS / np.cbrt(rho)
        exchange = _SLATER / rs
        if fit == PERDEW_WANG:
            correlation, slope = _perdew_wang(rs, _PW_AMPLITUDE)
        else:
            correlation, slope = _perdew_zunger(rs) if fit == PERDEW_ZUNGER else _vosko_wilk_nusair(rs)
        energy[i] = rho * (exchange + correlation)
        potential[i] = 4 / 3 * exchange + correlation + slope


@njit(cache=True, nogil=True, error_model="numpy")
def evaluate_pbe(
    kappa: float,
    mu: float,
    beta: float,
    density: Reals,
    sigma: Reals,
    energy: Reals,
    by_density: Reals,
    by_sigma: Reals,
) -> None:
    """With w = exp(-ε_c / γ) - 1 and y = βt² / γw, the gradient correction is H = γ log(1 + w - w / (1 + y + y²))."""
    for i in range(len(density)):
        rho = density[i]
        if rho < _VACUUM:
            energy[i] = by_density[i] = by_sigma[i] = 0.0
            continue
        rs = _RADIUS / np.cbrt(rho)
        gradient = max(sigma[i], 0.0)

        uniform = _SLATER / rs
        s2_per_sigma = (rs / (2 * _FERMI * rho)) ** 2
        s2 = s2_per_sigma * gradient
        saturation = 1 / (1 + mu / kappa * s2)
        exchange = uniform * (1 + mu * s2 * saturation)
        exchange_by_s2 = uniform * mu * saturation**2

        correlation, slope = _perdew_wang(rs, _PW_MOD_AMPLITUDE)
        w = math.expm1(-correlation / _GAMMA)
        y_per_sigma = beta / _GAMMA * math.pi * _FERMI / 4 * s2_per_sigma / (rs * w)
        y = y_per_sigma * gradient
        inverse = 1 / (1 + y + y * y)
        q, q_by_y = y * (1 + y) * inverse, (1 + 2 * y) * inverse * inverse
        correction = _GAMMA * math.log1p(w * q)
        shrink = 1 / (1 + w * q)
        correction_by_y = _GAMMA * w * q_by_y * shrink
        slope *= 1 - (1 + w) * (q - y * q_by_y) * shrink

        energy[i] = rho * (exchange + correlation + correction)
        by_density[i] = (
            (4 * exchange - 8 * s2 * exchange_by_s2 - 7 * y * correction_by_y) / 3 + correlation + correction + slope
        )
        by_sigma[i] = rho * (exchange_by_s2 * s2_per_sigma + correction_by_y * y_per_sigma)
