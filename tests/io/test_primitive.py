"""The key `cell.primitive`."""

import json
import logging

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, make_supercell
from ase.units import Bohr

import fastigapw
from fastigapw import InputError
from fastigapw.calculator import IGAPW
from fastigapw.cli import main
from fastigapw.io.input import load_job
from fastigapw.io.reading import read_job
from fastigapw.io.structure import structure_tables

pytestmark = pytest.mark.filterwarnings("ignore::fastigapw.InputWarning")
ON = "cell.primitive=true"
QUICK = ["model.xc=lda", "basis.tolerance=1e-3", "kpoints.grid=2"]
SALT = bulk("LiH", "rocksalt", a=4.0, cubic=True)  # Li and H alternate in the list of atoms
HELIUM = bulk("He", "bcc", a=2.6, cubic=True)


def reduced(atoms, *overrides):
    return read_job(structure_tables(atoms), [ON, *overrides])


def assert_same_crystal(model, atoms):
    """The given lattice is made of the new one, and each given atom is an image of a new one of its element."""
    multiples = atoms.cell.array / Bohr @ np.linalg.inv(model.cell.lattice)
    assert multiples == pytest.approx(multiples.round(), abs=1e-12)
    assert np.linalg.det(multiples) == pytest.approx(len(atoms) / len(model.charges))
    distances = np.linalg.norm(model.cell.wrap(atoms.positions[:, None] / Bohr - model.positions), axis=2)
    assert distances.min(axis=1).max() < 1e-8 and (model.charges[distances.argmin(axis=1)] == atoms.numbers).all()


def test_a_centred_cell_at_gamma_agrees_with_its_primitive_cell_on_the_folded_points():
    """The cell is charged and has no other symmetry. Its Γ is two points of the primitive cell."""
    atoms = Atoms("He2", [(0, 0, 0), (0.9, 0.7, 0.5)], cell=[[2.6, 0.1, 0], [0, 2.4, 0.2], [0.1, 0, 2.5]], pbc=True)
    atoms = make_supercell(atoms, [[1, 1, 0], [-1, 1, 0], [0, 0, 1]])
    keys = ["model.xc=lda", "basis.tolerance=1e-3", "properties.forces=true", "properties.stress=true"]
    keys += ["model.electrons=7.5", "model.smearing=0.02"]
    whole = fastigapw.run(structure_tables(atoms), overrides=[*keys, "kpoints.grid=1"])
    job = reduced(atoms, *keys)
    folded = np.linalg.inv(atoms.cell.array / Bohr).T @ job.model.cell.lattice.T % 1
    other = next(point for point in folded if np.abs(point - point.round()).max() > 0.1)
    part = fastigapw.run(job.source, overrides=[f"kpoints.points={[[0, 0, 0], other.tolist()]}"])
    assert part.energy / 2 == pytest.approx(whole.energy / 4, abs=part.error_estimate + whole.error_estimate)
    allowed = part.force_error_estimate + whole.force_error_estimate
    assert np.tile(part.forces, (2, 1)) == pytest.approx(whole.forces, abs=allowed)
    assert np.abs(whole.forces).max() > 5 * allowed
    assert part.stress == pytest.approx(whole.stress, abs=part.stress_error_estimate + whole.stress_error_estimate)


@pytest.mark.parametrize("seed", range(8))
def test_any_supercell_comes_back_in_its_own_frame(seed):
    random = np.random.default_rng(seed)
    small = [bulk("Si"), bulk("Mg"), bulk("Li"), bulk("Bi")][seed % 4]
    small.rotate(37 * seed, random.normal(size=3), rotate_cell=True)
    small.translate(random.normal(size=3))
    multiples = np.triu(random.integers(-2, 3, (3, 3)), 1) + np.diag(random.permutation([1, 2, 3]))
    atoms = make_supercell(small, multiples)
    atoms.cell[0] *= (-1) ** seed
    model = reduced(atoms).model
    assert len(model.charges) == len(small)
    assert_same_crystal(model, atoms)


def test_the_lattice_is_the_repeated_one_or_else_the_standard_one():
    hexagonal = bulk("Mg")
    hexagonal.set_cell(hexagonal.cell[[2, 0, 1]])
    assert reduced(hexagonal.repeat((1, 2, 3))).model.cell.lattice == pytest.approx(hexagonal.cell.array / Bohr)
    for atoms, angle in ((SALT, 60), (HELIUM, 109.4712)):
        assert ase.cell.Cell(reduced(atoms).model.cell.lattice).angles() == pytest.approx([angle] * 3)


def test_a_primitive_cell_and_a_displaced_one_are_left_as_they_are():
    skew, displaced = make_supercell(bulk("Si"), [[1, 2, 0], [0, 1, 0], [0, 1, 1]]), SALT.copy()
    displaced.positions[0, 0] += 1e-4
    for atoms in (skew, displaced):
        keys = ["kpoints.points=[[0, 0, 0.25]]", "basis.cutoff=5"]
        assert reduced(atoms, *keys).source == load_job(structure_tables(atoms), keys).source


@pytest.mark.parametrize(
    "keys",
    [
        ["model.spin=true", "atoms.0.moment=1", "atoms.1.moment=-1"],
        ["atoms.0.moment=1", "atoms.1.moment=-1"],
        ["atoms.0.fixed=true"],
        ["atoms.0.fixed_fractional=[true, false, false]"],
        ["basis.lmax=[4, 5]"],
        ["basis.condensation=[1e-11, 1e-12]"],
    ],
    ids=str,
)
def test_atoms_that_differ_are_not_merged(keys):
    assert len(reduced(HELIUM).model.charges) == 1 and len(reduced(HELIUM, *keys).model.charges) == 2


def test_a_supercell_of_an_antiferromagnet_gives_its_magnetic_cell():
    magnet = HELIUM.copy()
    magnet.set_initial_magnetic_moments([1, -1])
    model = reduced(magnet.repeat((2, 1, 3)), "model.spin=true").model
    assert model.moments.tolist() == [1, -1] and model.cell.lattice == pytest.approx(magnet.cell.array / Bohr)


def test_what_belongs_to_the_whole_cell_is_scaled_and_what_belongs_to_an_atom_is_kept():
    keys = ["model.spin=true", "model.moment=2", "model.electrons=15", "solver.states=13", "basis.cutoff=6"]
    keys += [f"basis.lmax={[6, 4] * 4}", "kpoints.spacing=0.5", *(f"atoms.{n}.fixed=true" for n in (1, 3, 5, 7))]
    given, job = load_job(structure_tables(SALT), keys), reduced(SALT, *keys)
    assert (job.model.electrons, job.model.fixed_moment, job.solver.states) == (3.75, 0.5, 4)
    assert job.model.moments == pytest.approx(given.model.moments[:2])
    assert job.model.cell.wave_number(job.basis.cutoff) == pytest.approx(given.model.cell.wave_number(6))
    assert job.basis.lmax == (6, 4) and [atom.get("fixed") for atom in job.source["atoms"]] == [None, True]
    assert (given.kpoints.grid, job.kpoints.grid) == ((2, 2, 2), (3, 3, 3))


def test_a_moment_of_zero_holds_even_if_its_atom_is_left_out():
    assert reduced(HELIUM, "model.spin=true", "atoms.1.moment=0").model.moments.tolist() == [0]


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1], [0, 2, 1]])
def test_a_slab_keeps_its_open_axis_its_dipole_correction_and_its_constraints(order):
    slab = fcc111("Al", (2, 2, 3), vacuum=5, orthogonal=True, periodic=True)
    slab.cell[2] += [0.7, 0.3, 0]
    slab.set_cell(slab.cell[order])
    axis = order.index(2)
    held = [number == axis for number in range(3)]
    job = reduced(
        slab, "model.dipole_correction=true", *(f"atoms.{n}.fixed_fractional={json.dumps(held)}" for n in range(4))
    )
    assert_same_crystal(job.model, slab)
    assert len(job.model.charges) == 3 and job.model.dipole_axis == axis
    assert job.model.cell.lattice[axis] == pytest.approx(slab.cell[axis] / Bohr)
    assert np.delete(job.model.cell.lattice, axis, 0)[:, 2] == pytest.approx([0, 0])
    assert [atom.get("fixed_fractional") for atom in job.source["atoms"]] == [held, None, None]


@pytest.mark.parametrize(
    ("atoms", "keys", "message"),
    [
        (HELIUM, ["kpoints.points=[[0, 0, 0]]"], "kpoints.points: belongs to the cell as given"),
        (HELIUM, ["basis.centres=[[0, 0, 0], [2.4, 2.4, 2.4]]"], "basis.centres: belongs"),
        (HELIUM, ["basis.method=iga", "basis.elements=[4, 4, 4]"], "basis.elements: belongs"),
        (HELIUM, ["model.kind=gross-pitaevskii"], "cell.primitive: is for the kohn-sham model"),
        (HELIUM, [f"atoms.{n}.fixed_fractional=[true, true, false]" for n in (0, 1)], r"atoms\[0\].fixed_fractional"),
        (fcc111("Al", (1, 1, 2), vacuum=5, periodic=True).repeat((1, 1, 2)), [], "cell.primitive: .* open axis c"),
    ],
)
def test_what_a_smaller_cell_cannot_keep_is_refused_by_name(atoms, keys, message):
    with pytest.raises(InputError, match=message):
        reduced(atoms, *keys)


def test_an_added_potential_and_the_calculator_refuse_it():
    with pytest.raises(InputError, match=r"cell.primitive: .* added potential"):
        read_job(structure_tables(HELIUM), [ON], lambda points: points[:, 0])
    with pytest.raises(InputError, match=r"cell.primitive: the calculator's results"):
        IGAPW(overrides=[ON]).get_potential_energy(HELIUM)


def test_a_translation_that_a_file_has_rounded_is_found(tmp_path):
    rows = "\n".join(f"{x:.5f} 0 0" for x in np.arange(3) / 3)
    (path := tmp_path / "POSCAR").write_text(f"He\n1\n7.5 0 0\n0 2.5 0\n0 0 2.5\nHe\n3\nDirect\n{rows}\n")
    assert len(read_job(path, [ON]).model.charges) == 1
    assert len(read_job(path, [ON, "kpoints.symmetry=false"]).model.charges) == 3


def test_a_cell_too_large_to_solve_is_taken_if_its_primitive_cell_is_small(monkeypatch):
    sizes = []
    monkeypatch.setattr("fastigapw.io.reading.refuse_if_hopeless", lambda job, *_: sizes.append(len(job.model.charges)))
    reduced(SALT)
    assert sizes == [2]


def test_the_saving_is_mentioned_only_where_the_key_would_give_it(tmp_path, capsys, caplog):
    SALT.write(path := tmp_path / "salt.cif")
    assert main(["run", str(path), "--dry-run", "--set=kpoints.grid=2"]) == 0
    printed = capsys.readouterr().err
    assert "cell.primitive = true would solve 2 of its 8 atoms" in printed and "warning" not in printed
    caplog.clear()
    with caplog.at_level(logging.INFO, "fastigapw"):
        read_job(path, [ON])
        read_job(path, ["kpoints.points=[[0, 0, 0]]"])
        read_job(structure_tables(bulk("Si")))
    assert caplog.messages == ["Solving the primitive cell, which has 2 of the 8 atoms"]


def test_checkpoints_restarts_and_the_other_commands_have_the_primitive_cell(tmp_path, capsys):
    def printed(command, *arguments):
        capsys.readouterr()
        assert main([command, str(path), *(f"--set={key}" for key in (ON, *QUICK)), *map(str, arguments)]) in (0, 3)
        return json.loads(capsys.readouterr().out)

    HELIUM.write(path := tmp_path / "helium.cif")
    first = printed("run", "--json", "--output", saved := tmp_path / "run.h5")
    direct = fastigapw.run(structure_tables(bulk("He", "bcc", a=2.6)), overrides=QUICK)
    assert first["energy"] == fastigapw.load(saved).energy == pytest.approx(direct.energy, abs=1e-5)
    assert printed("run", "--json", "--restart", saved)["iterations"]["scf"] < first["iterations"]["scf"]
    with pytest.raises(InputError, match="another crystal"):
        fastigapw.run(path, overrides=QUICK, restart=saved)
    assert "H" in json.dumps(printed("bands", "--path", "GH", "--points", 3))  # only the bcc lattice has this point
    assert printed("dos", "--grid", 2)
    assert printed("eos", "--points", 3)["volumes"][1] == pytest.approx(HELIUM.get_volume() / Bohr**3 / 2)
    printed("relax", "--json", "--structure", relaxed := tmp_path / "relaxed.xyz")
    assert len(ase.io.read(relaxed)) == 1
