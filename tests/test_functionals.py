import numpy as np
import pytest

from fastigapw.functionals import FUNCTIONALS, evaluate_functional, needs_gradient

DENSITY = np.geomspace(1e-8, 1e6, 200)
LIBXC_NAMES = {
    "lda": "LDA_X,LDA_C_PW",
    "lda-pz": "LDA_X,LDA_C_PZ",
    "lda-vwn": "LDA_X,LDA_C_VWN",
    "pbe": "GGA_X_PBE,GGA_C_PBE",
    "pbesol": "GGA_X_PBE_SOL,GGA_C_PBE_SOL",
    "revpbe": "GGA_X_PBE_R,GGA_C_PBE",
}
GRADIENT = DENSITY ** (4 / 3) * 10 ** np.random.default_rng(0).uniform(-1, 2, 200)


@pytest.mark.parametrize(("name", "code"), LIBXC_NAMES.items())
def test_matches_libxc(name, code):
    libxc = pytest.importorskip("pyscf.dft.libxc")
    fields = np.array([DENSITY, GRADIENT, 0 * DENSITY, 0 * DENSITY]) if needs_gradient(name) else DENSITY
    per_electron, derivatives = libxc.eval_xc(code, fields)[:2]
    energy, by_density, by_sigma = evaluate_functional(name, DENSITY, GRADIENT**2)
    np.testing.assert_allclose(energy, DENSITY * per_electron, rtol=1e-11)
    np.testing.assert_allclose(by_density, derivatives[0], rtol=1e-11)
    if needs_gradient(name):
        np.testing.assert_allclose(by_sigma, derivatives[1], rtol=1e-8)
    else:
        assert by_sigma is None


@pytest.mark.parametrize("name", FUNCTIONALS)
def test_derivatives_match_finite_differences(name):
    sigma, step = GRADIENT**2, 1e-5
    energy, by_density, by_sigma = evaluate_functional(name, DENSITY, sigma)
    for rate in (0, 1):
        up, down = (evaluate_functional(name, DENSITY * (1 + h), sigma * (1 + rate * h))[0] for h in (step, -step))
        expected = DENSITY * by_density + (0 if by_sigma is None else rate * sigma * by_sigma)
        assert np.abs(((up - down) / (2 * step) - expected) / energy).max() < 1e-9


@pytest.mark.parametrize("name", FUNCTIONALS)
def test_vacuum_is_reached_continuously(name):
    density, sigma = np.meshgrid([-1, -1e-12, 0, 1e-300, *np.geomspace(1e-34, 1e-27, 30)], [0, 1e-80, 1e-20, 1e12])
    results = [result for result in evaluate_functional(name, density.T, sigma.T) if result is not None]
    for result in results:
        assert result.shape == density.T.shape
        assert np.isfinite(result).all() and not result[:4].any()
    assert np.abs(results[1]).max() < 1e-8


def test_bad_calls_are_refused():
    with pytest.raises(ValueError, match="lda, lda-vwn, pbe"):
        evaluate_functional("b3lyp", DENSITY)
    with pytest.raises(ValueError, match="gradient"):
        evaluate_functional("pbe", DENSITY)
