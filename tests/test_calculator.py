"""The ASE calculator."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import PropertyNotImplementedError
from ase.dft.dos import DOS
from ase.dft.kpoints import monkhorst_pack
from ase.io import read, write
from ase.units import Bohr, Hartree
from reference_cases import CASES, case, run

import fastigapw
from fastigapw.calculator import IGAPW

GAMMA_CENTRED = {"size": (2, 2, 2), "gamma": True}


def lithium_hydride(**parameters):
    atoms = bulk("LiH", "rocksalt", a=7.72 * Bohr)
    atoms.calc = IGAPW(**{"xc": "LDA", "kpts": GAMMA_CENTRED, **parameters})
    return atoms


def steps(atoms):
    atoms.get_potential_energy()
    return atoms.calc.result.to_dict()["iterations"]["scf"]


def test_energy_and_levels_are_those_of_the_command_in_ev():
    atoms, expected = lithium_hydride(), run(case("lih"))
    assert atoms.get_potential_energy() / Hartree == pytest.approx(CASES["lih"]["energy"], abs=2e-5)
    assert atoms.calc.get_eigenvalues(kpt=1) / Hartree == pytest.approx(expected.eigenvalues[0, 1], abs=1e-5)
    assert atoms.calc.get_fermi_level() / Hartree == pytest.approx(expected.fermi_level, abs=1e-5)
    assert atoms.calc.get_k_point_weights() == pytest.approx(expected.weights)
    assert atoms.calc.get_occupation_numbers().sum() == pytest.approx(4)
    assert len(atoms.calc.get_bz_k_points()) == 8
    assert DOS(atoms.calc, width=0.5).get_dos().max() > 0


@pytest.mark.filterwarnings("ignore::fastigapw.InputWarning")
def test_the_energy_is_extrapolated_to_zero_smearing_and_the_free_energy_is_not():
    def energies(smearing):
        atoms = bulk("Li")
        atoms.calc = IGAPW(xc="lda", kpts=(8, 8, 8), smearing=smearing, tolerance=0.03)
        return np.array([atoms.get_potential_energy(), atoms.get_potential_energy(force_consistent=True)])

    change = np.abs(energies(0.3) - energies(0.15))
    assert change[0] < change[1] / 8


def test_a_tuple_is_a_true_monkhorst_pack_grid():
    grid, listed = lithium_hydride(kpts=(2, 1, 3)), lithium_hydride(kpts=monkhorst_pack((2, 1, 3)))
    assert grid.get_potential_energy() == pytest.approx(listed.get_potential_energy(), abs=1e-4)
    assert np.abs(grid.calc.get_ibz_k_points()[:, 0]) == pytest.approx(0.25)


@pytest.mark.parametrize("change", ["move", "cross", "strain"])
def test_the_last_density_is_reused_when_atoms_move_a_little(change):
    atoms = lithium_hydride()
    cold = steps(atoms)
    if change == "strain":
        atoms.set_cell(atoms.cell @ np.diag([1.002, 0.999, 1.0]), scale_atoms=True)
    else:
        atoms.positions[1] += [0.004, 0.002, 0] + (change == "cross") * atoms.cell[2]
    assert steps(atoms) < cold
    fresh = atoms.copy()
    fresh.calc = IGAPW(xc="lda", kpts=GAMMA_CENTRED)
    assert atoms.get_potential_energy() == pytest.approx(fresh.get_potential_energy(), abs=3e-5)


def test_a_changed_parameter_discards_the_results():
    atoms = lithium_hydride()
    atoms.get_potential_energy()
    atoms.calc.set(xc="pbe")
    assert atoms.get_potential_energy() / Hartree == pytest.approx(CASES["lih-pbe"]["energy"], abs=5e-5)


def test_a_band_path_runs_at_fixed_density():
    atoms = lithium_hydride()
    energy, at_gamma = atoms.get_potential_energy(), atoms.calc.get_eigenvalues()
    for letters in ("GX", "GL"):
        atoms.calc.set(kpts=atoms.cell.bandpath(letters, npoints=4))
        bands = atoms.calc.band_structure()
        assert bands.path.path == letters
        assert bands.energies[0, 0, :4] == pytest.approx(at_gamma, abs=1e-4)
    assert atoms.get_potential_energy() == energy
    atoms.positions[0, 0] += 0.1
    with pytest.raises(fastigapw.InputError, match="first get the energy"):
        atoms.get_potential_energy()


def test_what_it_lacks_raises_ases_own_error():
    atoms = lithium_hydride()
    for call in (atoms.get_forces, atoms.get_stress):
        with pytest.raises(PropertyNotImplementedError):
            call()


@pytest.mark.parametrize("suffix", ["traj", "xyz", "json"])
def test_atoms_are_written_with_their_energy(tmp_path, suffix):
    atoms = lithium_hydride(tolerance=0.03)
    energy = atoms.get_potential_energy()
    write(tmp_path / f"lih.{suffix}", atoms)
    assert read(tmp_path / f"lih.{suffix}").get_potential_energy() == pytest.approx(energy)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"xc": "b3lyp"}, "xc: .*pbe"),
        ({"kpt": 2}, "did you mean kpts"),
        ({"tolerance": -1}, "tolerance"),
        ({"kpts": (2, 2)}, "kp"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(fastigapw.InputError, match=message):
        lithium_hydride(**parameters).get_potential_energy()


def test_a_molecule_is_refused_with_how_to_box_it():
    with pytest.raises(fastigapw.InputError, match="periodic"):
        Atoms("H2", [(0, 0, 0), (0, 0, 0.74)], calculator=IGAPW()).get_potential_energy()


def test_a_failure_leaves_no_stale_result():
    atoms = lithium_hydride()
    atoms.get_potential_energy()
    atoms.calc.set(xc="pbe", overrides=["scf.max_iterations=1"])
    with pytest.raises(fastigapw.ConvergenceError):
        atoms.get_potential_energy()
    assert (atoms.calc.results, atoms.calc.result) == ({}, None)


def test_cif_poscar_and_xyz_give_the_same_result(tmp_path):
    energies = []
    for name in ("lih.cif", "POSCAR", "lih.xyz"):
        write(tmp_path / name, bulk("LiH", "rocksalt", a=7.72 * Bohr))
        energies.append(
            run({"cell": {"file": str(tmp_path / name)}, "model": {"xc": "lda"}, "kpoints": {"grid": 2}}).energy
        )
    assert np.ptp(energies) < 1e-7
    assert energies[0] == pytest.approx(CASES["lih"]["energy"], abs=2e-5)
