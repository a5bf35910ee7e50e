"""The SCF loop ends in a minimum of the free energy, and not on a saddle."""

from types import SimpleNamespace

import numpy as np
import pytest
from ase import Atoms

import fastigapw
from fastigapw.calculator import IGAPW
from fastigapw.numerics.descent import downhill_step, lowest_mixture
from fastigapw.scf.mixing import DensityMixer

UNEVEN = (7, 7.5, 8)  # Å


def solved(atoms, **keywords):
    calculator = IGAPW(**{"spinpol": True, "kpts": (1, 1, 1), "tolerance": 0.02} | keywords)
    calculator.get_potential_energy(atoms)
    return calculator.result


def largest_fraction(result):
    return np.abs(result.occupations - result.occupations.round()).max()


@pytest.mark.parametrize("seed", range(5))
def test_no_mixture_is_lower_than_the_lowest(seed):
    random = np.random.default_rng(seed)
    values, curvature = random.normal(size=4), random.normal(size=(4, 4))
    curvature = 4 * (curvature + curvature.T) * (1 - np.eye(4))
    weights, trials = lowest_mixture(values, curvature), random.dirichlet(np.full(4, 0.4), 5000)
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
    reached = weights @ values - weights @ curvature @ weights / 4
    assert reached <= (trials @ values - np.einsum("ti,ij,tj->t", trials, curvature, trials) / 4).min() + 1e-12


def test_a_downhill_step_is_newtons_in_a_bowl_and_leaves_a_saddle():
    gradient, hessian, metric = np.array([1.0, 1.0]), np.diag([8.0, -8.0]), np.diag([2.0, 4.0])
    step, size = downhill_step(gradient, hessian, metric, radius=1.0)
    assert step == pytest.approx([-1 / 8, -1 / 8], rel=0.01)
    assert size == pytest.approx(step @ metric @ step / 2)
    short, size = downhill_step(gradient, hessian, metric, radius=1e-4)
    assert 2e-5 < size <= 1e-4 and (short < 0).all()


@pytest.mark.filterwarnings("ignore:.*collapsed")
@pytest.mark.parametrize(
    "atoms",
    [
        Atoms("H2", [(0, 0, 0), (0, 0, 0.74)], cell=(3, 3, 3.7), pbc=True, magmoms=[1, 1]),
        Atoms("He", cell=(5, 5, 5), pbc=True, magmoms=[2]),
    ],
)
def test_a_fully_polarised_start_ends_in_the_singlet(atoms):
    polarised = solved(atoms, tolerance=0.05)
    atoms.set_initial_magnetic_moments(None)
    assert polarised.magnetic_moment == pytest.approx(0, abs=1e-3)
    assert polarised.energy == pytest.approx(solved(atoms, tolerance=0.05, spinpol=False).energy, abs=1e-4)


@pytest.mark.parametrize(("symbol", "hund"), [("C", 2), ("Si", 2), ("Fe", 4)])
def test_a_free_atom_needs_no_hint_to_fill_whole_orbitals(symbol, hund):
    result = solved(Atoms(symbol, cell=UNEVEN, pbc=True))
    assert result.magnetic_moment == pytest.approx(hund, abs=1e-3)
    assert largest_fraction(result) < 0.025


def test_a_density_above_what_a_spent_descent_came_by_is_not_accepted(monkeypatch):
    """Anderson's mixer finishes such a descent, and may climb back to a saddle."""
    verdicts, leaves_saddle = [], DensityMixer.leaves_saddle

    def also_after_spent_descents(mixer, precision):
        if is_saddle := leaves_saddle(mixer, precision):
            return is_saddle
        for rise in (1e-6, 1e-3):
            reached = sum(mixer._iteration.energy_parts.values())
            mixer.descent = SimpleNamespace(is_spent=True, free_energy=reached - rise)
            verdicts.append(leaves_saddle(mixer, precision))
        return False

    monkeypatch.setattr(DensityMixer, "leaves_saddle", also_after_spent_descents)
    solved(Atoms("B", cell=UNEVEN, pbc=True), overrides=["model.smearing=0.005"])
    assert verdicts[-2:] == [False, True]


def test_oxygen_lies_below_its_spherical_state_by_as_much_as_the_whole_basis_says():
    atom = Atoms("O", cell=UNEVEN, pbc=True)
    whole = solved(atom, overrides=["basis.condensation=false"])
    condensed = solved(atom)
    assert abs(condensed.energy - whole.energy) < condensed.error_estimate < 2e-4
    atom.cell = [7.5] * 3
    with pytest.warns(fastigapw.InputWarning, match="three different edges"):
        spherical = solved(atom)
    assert largest_fraction(spherical) == pytest.approx(1 / 3, abs=1e-3)
    assert condensed.energy < spherical.energy - 0.01


def test_an_open_shell_beside_another_atom_leaves_its_saddle():
    pair = solved(Atoms("CHe", [(0, 0, 0), (0, 0, 4.5)], cell=(6, 6.5, 9), pbc=True), tolerance=0.05)
    assert largest_fraction(pair) < 0.02


@pytest.mark.filterwarnings("ignore:.*three different edges")
def test_a_descent_goes_on_where_its_quadratic_model_is_wrong():
    """In a cube the model sees nothing below titanium's d³s¹ state, which is far from self-consistent."""
    assert solved(Atoms("Ti", cell=(7, 7, 7), pbc=True), tolerance=0.05).to_dict()["iterations"]["scf"] < 40


def test_a_descent_along_a_flat_direction_reaches_a_tight_residual():
    """Lithium's three p states meet at P. Its one electron fills one of them, which can turn at almost no cost."""
    lithium = {
        "cell": {"units": "bohr", "lattice": 3.25 * (1 - 2 * np.eye(3))},
        "atoms": [{"element": "Li", "fractional": [0, 0, 0]}],
        "kpoints": {"points": [[0.25, 0.25, 0.25]]},
        "basis": {"cutoff": 2.396, "half_width": 2.7583, "lmax": 5, "degree": 5, "grading": 0.55, "layers": 4},
    }
    result = fastigapw.run(lithium)
    assert largest_fraction(result) < 1e-6
    saddle = fastigapw.run(lithium | {"scf": {"mixing": "linear", "tolerance": 1e-3}})
    assert largest_fraction(saddle) == pytest.approx(1 / 3, abs=0.05)
    assert result.energy < saddle.energy - 5e-3
