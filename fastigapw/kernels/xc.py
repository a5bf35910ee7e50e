"""Exchange and correlation, with r_s = (3 / 4πρ)^(1/3), σ = |∇ρ|² and the polarisation ζ = m/ρ.

The first row of a density is ρ, and a second is the magnetisation m. Exchange is the mean of those of the unpolarised
densities ρ ± m. Correlation is that of Perdew and Wang (1992), Perdew and Zunger (1981), Vosko, Wilk and Nusair (1980,
fit 5), or Perdew, Burke and Ernzerhof (1996), with libxc's constants. A *slope* is ρ d/dρ.
"""

import math

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.kernels.compiler import njit

# Densities below this count as zero. The potential there is 2e-10, so the step that this makes is harmless.
_VACUUM = 1e-30
# PBE's potential for a spin with no electrons is infinite. It is kept finite where 1 - |ζ| is below this.
_EMPTY_SPIN = 1e-5

_RADIUS = (3 / (4 * math.pi)) ** (1 / 3)  # r_s ρ^(1/3)
_FERMI = (9 * math.pi / 4) ** (1 / 3)  # k_F r_s
_SLATER = -0.75 * _FERMI / math.pi  # ε_x r_s
_GAMMA = (1 - math.log(2)) / math.pi**2
_SPIN_SCALE = 1 / (2 ** (4 / 3) - 2)  # makes the interpolation f(ζ) reach 1
_CURVATURE, _ROUNDED_CURVATURE = 8 / 9 * _SPIN_SCALE, 1.709921  # f''(0), and as Perdew and Wang gave it
PERDEW_WANG, PERDEW_ZUNGER, VOSKO_WILK_NUSAIR, PERDEW_WANG_FOR_PBE = range(4)
NO_GRADIENT = (1.0, 0.0, 0.0)  # κ, μ and β

# Each fit has a row for the unpolarised gas, for the fully polarised one, and for minus the spin stiffness.
_PW_AMPLITUDES = np.array([[0.031091, 0.015545, 0.016887], [0.0310907, 0.01554535, 0.0168869]]).T  # then for PBE
_PW = np.array(
    [
        [0.21370, 7.5957, 3.5876, 1.6382, 0.49294],
        [0.20548, 14.1189, 6.1977, 3.3662, 0.62517],
        [0.11125, 10.357, 3.6231, 0.88026, 0.49671],
    ]
)
_VWN = np.array(
    [
        [0.0310907, 3.72744, 12.9352, -0.10498],
        [0.01554535, 7.06042, 18.0578, -0.325],
        [1 / (6 * math.pi**2), 1.13107, 13.0045, -0.0047584],
    ]
)
_PZ = np.array(
    [
        [-0.1423, 1.0529, 0.3334, 0.0311, -0.048, 0.002, -0.0116],
        [-0.0843, 1.3981, 0.2611, 0.01555, -0.0269, 0.0007, -0.0048],
    ]
)


@njit(cache=True, nogil=True, error_model="numpy")
def _perdew_wang(rs: float, row: int, amplitude: float) -> tuple[float, float]:
    alpha, b1, b2, b3, b4 = _PW[row, 0], _PW[row, 1], _PW[row, 2], _PW[row, 3], _PW[row, 4]
    x = math.sqrt(rs)
    series = 2 * amplitude * x * (b1 + x * (b2 + x * (b3 + x * b4)))
    growth = amplitude * x * (b1 + x * (2 * b2 + x * (3 * b3 + x * 4 * b4)))
    logarithm = math.log1p(1 / series)
    factor = -2 * amplitude * (1 + alpha * rs)
    return factor * logarithm, (2 * amplitude * alpha * rs * logarithm + factor * growth / (series * (series + 1))) / 3


@njit(cache=True, nogil=True, error_model="numpy")
def _vosko_wilk_nusair(rs: float, row: int) -> tuple[float, float]:
    amplitude, b, c, x0 = _VWN[row, 0], _VWN[row, 1], _VWN[row, 2], _VWN[row, 3]
    q = math.sqrt(4 * c - b * b)
    share = b * x0 / (x0 * x0 + b * x0 + c)
    x = math.sqrt(rs)
    inverse = 1 / (rs + b * x + c)
    angle = 2 / q * (b - share * (b + 2 * x0)) * math.atan(q / (2 * x + b))
    energy = math.log(rs * inverse) - share * math.log((x - x0) ** 2 * inverse) + angle
    return amplitude * energy, -amplitude / 3 * (c - b * x0 * x / (x - x0)) * inverse


@njit(cache=True, nogil=True, error_model="numpy")
def _perdew_zunger(rs: float, row: int) -> tuple[float, float]:
    if rs < 1:
        a, b, c, d, logarithm = _PZ[row, 3], _PZ[row, 4], _PZ[row, 5], _PZ[row, 6], math.log(rs)
        return (a + c * rs) * logarithm + b + d * rs, -(a + rs * (c * logarithm + c + d)) / 3
    gamma, root, linear = _PZ[row, 0], _PZ[row, 1] * math.sqrt(rs), _PZ[row, 2] * rs
    inverse = 1 / (1 + root + linear)
    return gamma * inverse, gamma * inverse**2 * (root / 2 + linear) / 3


@njit(cache=True, nogil=True, error_model="numpy")
def _fitted(fit: int, rs: float, row: int) -> tuple[float, float]:
    """One row of a fit, and its slope."""
    if fit == PERDEW_ZUNGER:
        return _perdew_zunger(rs, row)
    if fit == VOSKO_WILK_NUSAIR:
        return _vosko_wilk_nusair(rs, row)
    return _perdew_wang(rs, row, _PW_AMPLITUDES[row, int(fit == PERDEW_WANG_FOR_PBE)])


@njit(cache=True, nogil=True, error_model="numpy")
def _uniform_correlation(fit: int, rs: float, zeta: float) -> tuple[float, float, float]:
    """The energy per electron, its slope, and its derivative by ζ."""
    energy, slope = _fitted(fit, rs, 0)
    if zeta == 0:
        return energy, slope, 0.0
    full, full_slope = _fitted(fit, rs, 1)
    rise, rise_slope, rise_by_zeta = full - energy, full_slope - slope, 0.0
    if fit != PERDEW_ZUNGER:
        soft, soft_slope = _fitted(fit, rs, 2)
        scale = -1 / (_ROUNDED_CURVATURE if fit == PERDEW_WANG else _CURVATURE)
        rise_by_zeta = 4 * zeta**3 * (rise - scale * soft)
        rise = scale * soft + zeta**4 * (rise - scale * soft)
        rise_slope = scale * soft_slope + zeta**4 * (rise_slope - scale * soft_slope)
    up, down = np.cbrt(1 + zeta), np.cbrt(1 - zeta)
    share, share_by_zeta = _SPIN_SCALE * (up**4 + down**4 - 2), 4 / 3 * _SPIN_SCALE * (up - down)
    return energy + share * rise, slope + share * rise_slope, share_by_zeta * rise + share * rise_by_zeta


@njit(cache=True, nogil=True, error_model="numpy")
def _two_thirds_power(x: float) -> tuple[float, float]:
    """With its derivative. Near 0 it is the parabola through 0 that joins on smoothly."""
    if x >= _EMPTY_SPIN:
        root = np.cbrt(x)
        return root * root, 2 / (3 * root)
    scale, share = 1 / (3 * np.cbrt(_EMPTY_SPIN)), x / _EMPTY_SPIN
    return scale * x * (4 - share), scale * (4 - 2 * share)


@njit(cache=True, nogil=True, error_model="numpy")
def _exchange(kappa: float, mu: float, rho: float, rs: float, sigma: float) -> tuple[float, float, float]:
    """Of an unpolarised density: the energy per volume, and its derivatives by ρ and σ."""
    uniform, s2_per_sigma = _SLATER / rs, (rs / (2 * _FERMI * rho)) ** 2
    s2 = s2_per_sigma * sigma
    saturation = 1 / (1 + mu / kappa * s2)
    energy, by_s2 = uniform * (1 + mu * s2 * saturation), uniform * mu * saturation**2
    return rho * energy, (4 * energy - 8 * s2 * by_s2) / 3, rho * by_s2 * s2_per_sigma


@njit(cache=True, nogil=True, error_model="numpy")
def _pbe_correlation(
    fit: int, beta: float, rho: float, rs: float, zeta: float, sigma: float
) -> tuple[float, float, float, float]:
    """The energy per electron, its slope, and its derivatives by ζ and σ.

    With g = γφ³, w = exp(-ε/g) - 1 and y = βt²/γw, the gradient adds H = g log(1 + w - w / (1 + y + y²)) to ε.
    """
    uniform, slope, by_zeta = _uniform_correlation(fit, rs, zeta)
    phi, phi_by_zeta = 1.0, 0.0
    if zeta != 0:
        (up, up_slope), (down, down_slope) = _two_thirds_power(1 + zeta), _two_thirds_power(1 - zeta)
        phi, phi_by_zeta = (up + down) / 2, (up_slope - down_slope) / 2
    g = _GAMMA * phi**3
    w = math.expm1(-uniform / g)
    y_per_sigma = beta * math.pi / (16 * _GAMMA * _FERMI) * rs / (w * (phi * rho) ** 2)
    y = y_per_sigma * sigma
    inverse = 1 / (1 + y + y * y)
    q, q_by_y = y * (1 + y) * inverse, (1 + 2 * y) * inverse * inverse
    correction, shrink = g * math.log1p(w * q), 1 / (1 + w * q)
    by_y, by_uniform = g * w * q_by_y * shrink, -(1 + w) * (q - y * q_by_y) * shrink
    by_zeta = by_zeta * (1 + by_uniform) + phi_by_zeta / phi * (3 * (correction - uniform * by_uniform) - 2 * y * by_y)
    return uniform + correction, slope * (1 + by_uniform) - 7 / 3 * y * by_y, by_zeta, by_y * y_per_sigma


@njit(cache=True, nogil=True, error_model="numpy")
def evaluate_xc(
    fit: int,
    kappa: float,
    mu: float,
    beta: float,
    density: Reals,
    gradient: Reals,
    energy: Reals,
    potential: Reals,
    flux: Reals,
) -> None:
    """Add the energy per volume, and its derivatives by `density[row, point]` and `gradient[row, axis, point]`.

    It is PBE on this `fit` of the uniform gas, with these constants. With no axes it is local.
    """
    spins, axes, last = len(density), gradient.shape[1], len(density) - 1
    for i in range(len(energy)):
        rho = density[0, i]
        if rho < _VACUUM:
            continue
        rs, zeta = _RADIUS / np.cbrt(rho), min(max(last * density[last, i] / rho, -1.0), 1.0)
        sigma, by_sigma = 0.0, 0.0
        for axis in range(axes):
            sigma += gradient[0, axis, i] ** 2
        if axes:
            correlation, slope, by_zeta, by_sigma = _pbe_correlation(fit, beta, rho, rs, zeta, sigma)
        else:
            correlation, slope, by_zeta = _uniform_correlation(fit, rs, zeta)
        energy[i] += rho * correlation
        potential[0, i] += correlation + slope - zeta * by_zeta
        potential[last, i] += by_zeta
        for axis in range(axes):
            flux[0, axis, i] += 2 * rho * by_sigma * gradient[0, axis, i]

        for spin in range(spins):
            sign = last * (1 - 2 * spin)
            doubled, sigma = rho + sign * density[last, i], 0.0
            if doubled < _VACUUM:
                continue
            for axis in range(axes):
                sigma += (gradient[0, axis, i] + sign * gradient[last, axis, i]) ** 2
            exchange, by_density, by_sigma = _exchange(
                kappa, mu, doubled, _RADIUS / np.cbrt(doubled) if last else rs, sigma
            )
            energy[i] += exchange / spins
            potential[0, i] += by_density / spins
            potential[last, i] += sign * by_density / spins
            for axis in range(axes):
                flow = 2 * by_sigma / spins * (gradient[0, axis, i] + sign * gradient[last, axis, i])
                flux[0, axis, i] += flow
                flux[last, axis, i] += sign * flow
