"""A calculator goes on from the nearest geometry that it has seen, as the images of a band that share it need."""

import gc
import weakref

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr, Hartree

from fastigapw.calculator import IGAPW
from fastigapw.moving import path, seen
from fastigapw.result import run_of
from tests.cases.neb import relaxed_band

pytestmark = pytest.mark.filterwarnings("ignore::fastigapw.InputWarning")
QUICK = {"xc": "lda", "kpts": (1, 1, 1), "tolerance": 0.05}


def helium(x, y=1.3):
    return Atoms("He2", [(0, 0, 0), (x, y, 1.6)], cell=(3, 3.1, 3.2), pbc=True)


@pytest.fixture
def runs(monkeypatch):
    """The start and the result of each run."""
    made, solve_job = [], path.solve_job

    def recorded(job, start, *rest):
        made.append((start, solve_job(job, start, *rest)))
        return made[-1][1]

    monkeypatch.setattr(path, "solve_job", recorded)
    return made


def starting_place(runs):
    """The x, in Å, of the moving atom in the geometry that the last run started from, or None for free atoms."""
    start = runs[-1][0]
    return start and round(start.basis.model.positions[1, 0] * Bohr % 3, 6)


@pytest.mark.parametrize("length", [1.6, 0.8, 0.3], ids=["far", "near", "small"])
def test_images_that_share_a_calculator_need_no_more_work(length, runs):
    def work(is_shared):
        runs.clear()
        images = relaxed_band(helium(0.7), (length, 0, 0), is_shared, 2, **QUICK)
        steps = sum(result.to_dict()["iterations"]["scf"] for _, result in runs)
        return images, np.array([len(runs), steps, sum("estimate" in result.timings for _, result in runs)])

    (_, own), (images, shared) = work(False), work(True)
    assert (shared <= 1.3 * own).all()
    forces, new = images[2].get_forces(), IGAPW(**QUICK)
    expected, allowed = new.get_forces(images[2]), new.result.force_error_estimate
    assert forces == pytest.approx(
        expected, abs=(allowed + images[2].calc.result.force_error_estimate) * Hartree / Bohr
    )


def test_a_geometry_is_solved_again_only_if_more_is_asked(runs):
    calculator = IGAPW(**QUICK)
    energies = [calculator.get_potential_energy(helium(x)) for x in (0.7, 1.3, 0.7)]
    assert len(runs) == 2 and energies[0] == energies[2] != energies[1]
    calculator.get_forces(helium(1.3))
    assert len(runs) == 3 and starting_place(runs) == 1.3
    calculator.get_forces(helium(1.35))
    calculator.get_forces(helium(1.3))  # now a finite difference, which needs a tighter loop
    assert len(runs) == 5 and run_of(calculator.result).job.largest_residual
    shifted = helium(1.3)
    shifted.translate([0.01, 0, 0])
    calculator.get_forces(shifted)
    assert len(runs) == 6


@pytest.mark.parametrize(
    ("kind", "places", "expected"),
    [
        ("plain", (1.0, 1.06, 1.01), 1.0),
        ("plain", (1.0, 1.02, 1.001), 1.02),
        ("magnet", (1.0, 1.06, 1.0), 1.06),
        ("dynamics", (1.0, 1.06, 1.0), 1.06),
    ],
)
def test_magnets_dynamics_and_tiny_steps_go_on_from_the_last_geometry(kind, places, expected, runs):
    calculator = IGAPW(**QUICK, spinpol=kind == "magnet")
    for x in places:
        atoms = helium(x)
        atoms.set_momenta(np.full((2, 3), kind == "dynamics"))
        calculator.get_potential_energy(atoms)
    assert len(runs) == 3 and starting_place(runs) == expected


def test_a_magnet_returns_to_a_branch_only_by_a_small_step_and_with_the_same_moments(runs):
    calculator, places = IGAPW(**QUICK, spinpol=True), []
    for x, moment in ((0.7, 1), (1.3, 1), (0.75, 1), (1.45, 1), (1.45, -1), (0.75, 1)):
        atoms = helium(x)
        atoms.set_initial_magnetic_moments([moment, 0])
        calculator.get_potential_energy(atoms)
        places.append(starting_place(runs))
    assert places == [None, None, 0.7, None, None, None]


def test_a_small_step_does_not_return_to_a_basis_that_was_given_up():
    calculator, radii = IGAPW(**QUICK), []
    for y in (0.9, 0.83, 0.9):  # the spheres of an energy have no room to move
        calculator.get_potential_energy(Atoms("He2", [(0, 0, 0), (0, y, 0)], cell=(3, 3.1, 3.2), pbc=True))
        radii.append(calculator.result.basis["half_width"])
    assert radii[0] != radii[1] == radii[2]


@pytest.mark.parametrize("limit", ["bytes", "count"])
def test_the_oldest_geometries_are_freed_beyond_the_limits(limit, monkeypatch):
    calculator, solutions = IGAPW(**QUICK), []
    for x in (0.3, 0.7, 1.1, 1.5):
        calculator.get_potential_energy(helium(x))
        run = run_of(calculator.result)
        solutions.append(weakref.ref(run.solution))
        if limit == "bytes":  # room for one solution beside the last
            allowed = 1.5 * seen._held_bytes(run.solution, run.job, 1) / seen._MEMORY_SHARE
            monkeypatch.setattr(seen, "usable_bytes", lambda _, allowed=allowed: allowed)
        else:
            monkeypatch.setattr(seen, "_MOST_GEOMETRIES", 2)
    gc.collect()
    assert [solution() is not None for solution in solutions] == [False, False, True, True]
