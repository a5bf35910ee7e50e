"""What a run says it read, the symmetry it restores, and the k-points it asks for."""

import json
import logging
import re

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, graphene, molecule
from ase.spacegroup import crystal
from ase.units import Bohr
from reference_cases import case, run

import fastigapw
from fastigapw.calculator import IGAPW
from fastigapw.cli import main
from fastigapw.io.input import load_job
from fastigapw.io.reading import read_job
from fastigapw.io.structure import structure_tables
from fastigapw.model.symmetry import find_symmetry

pytestmark = pytest.mark.filterwarnings("ignore:atoms|model.electrons:fastigapw.InputWarning")

CRYSTALS = {
    "hcp": bulk("Mg"),
    "wurtzite": bulk("AlN", "wurtzite", a=3.112, c=4.982, u=0.38194321),
    "quartz": crystal(
        "SiO",
        [(0.469731, 0, 2 / 3), (0.413552, 0.266917, 0.785763)],
        spacegroup=154,
        cellpar=[4.916, 4.916, 5.405, 90, 90, 120],
    ),
    "corundum": crystal(
        "AlO", [(0, 0, 0.352163), (0.306241, 0, 0.25)], spacegroup=167, cellpar=[4.76, 4.76, 12.99, 90, 90, 120]
    ),
    "slab": fcc111("Al", (1, 1, 5), vacuum=6, periodic=True),
    "supercell": bulk("Si").repeat(3),
}


@pytest.fixture(autouse=True)
def any_size_fits(monkeypatch):
    monkeypatch.setattr("fastigapw.accuracy.planning.available_bytes", lambda: 1e15)


def source_of(atoms, **tables):
    return {**structure_tables(atoms), "kpoints": {"grid": 2}, **tables}


def rounded(atoms, decimals=4, cartesian=False):
    copy = Atoms(atoms.symbols, atoms.positions.round(decimals), cell=atoms.cell.array.round(decimals), pbc=True)
    if not cartesian:
        copy.set_scaled_positions(atoms.get_scaled_positions().round(decimals))
    return copy


def order(job):
    return len(find_symmetry(job.model))


@pytest.mark.parametrize("cartesian", [False, True])
@pytest.mark.parametrize("decimals", [4, 5, 6])
@pytest.mark.parametrize("name", CRYSTALS)
def test_rounded_coordinates_keep_their_symmetry(name, decimals, cartesian):
    exact = CRYSTALS[name].copy()
    exact.rotate(37 * cartesian, (1, 2, 3), rotate_cell=True)
    job = read_job(source_of(rounded(exact, decimals, cartesian)))
    assert order(job) == order(load_job(source_of(exact)))
    assert np.array_equal(load_job(job.source).model.positions, job.model.positions)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("name", [*CRYSTALS, "diamond"])
def test_a_displacement_of_a_thousandth_of_an_angstrom_is_kept(name, seed):
    atoms = CRYSTALS.get(name, bulk("Si")).copy()
    direction = np.eye(3)[seed] if seed < 3 else np.random.default_rng(seed).normal(size=3) * [1, 1, 0.2]
    atoms.positions[1] += 1e-3 * direction / np.linalg.norm(direction)
    assert np.array_equal(read_job(source_of(atoms)).model.positions, load_job(source_of(atoms)).model.positions)


def test_a_displacement_is_kept_where_the_rounding_beside_it_is_undone():
    atoms = rounded(CRYSTALS["wurtzite"], 6)
    atoms.set_scaled_positions(atoms.get_scaled_positions().round(4))
    atoms.positions[1, 2] += 1e-3
    job = read_job(source_of(atoms))
    assert order(job) == 6
    assert job.model.positions[:, 2] == pytest.approx(load_job(source_of(atoms)).model.positions[:, 2], abs=1e-12)


@pytest.mark.parametrize("override", ["kpoints.symmetry=false", "basis.tolerance=1e-8", "model.kind=hartree"])
def test_nothing_moves_without_symmetry_or_where_it_could_show(override):
    source = source_of(rounded(CRYSTALS["hcp"]))
    assert read_job(source, [override]).source == load_job(source, [override]).source


def test_the_move_is_logged_bounds_the_change_of_energy_and_survives_a_checkpoint(caplog, tmp_path):
    source = source_of(rounded(bulk("Be")), model={"xc": "lda", "smearing": 0.01}, basis={"precision": 1e-7})
    with caplog.at_level(logging.INFO, "fastigapw"):
        moved = run(source, output=tmp_path / "run.h5")
    bound = float(re.search(r"Moved the rounded .* less than (\S+) Ha", caplog.text)[1])
    kept = run({**source, "basis": moved.basis}, overrides=["kpoints.symmetry=false"], restart=tmp_path / "run.h5")
    assert (moved.structure["space_group"], kept.structure["space_group"] < 194) == (194, True)
    assert abs(moved.energy - kept.energy) / 2 < bound < 1e-6
    assert fastigapw.load(tmp_path / "run.h5").structure == moved.structure


def test_a_structure_file_is_an_input_and_the_output_begins_with_what_was_read(tmp_path, capsys):
    bulk("LiH", "rocksalt", a=4).write(path := tmp_path / "lih.cif")
    arguments = ["run", str(path), "--set", "kpoints.grid=2", "--set", "basis.tolerance=1e-3"]
    for more in ([], ["--dry-run"]):
        assert main([*arguments, *more]) == 0
        assert [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()[:5]] == [
            "Formula LiH",
            "Atoms 2",
            "Cell 5.3450, 5.3450, 5.3450 bohr (2.8284, 2.8284, 2.8284 Å); 60.000°, 60.000°, 60.000°",
            "Space group Fm-3m (225)",
            "Shortest distance 3.7795 bohr (2.0000 Å)",
        ]
        assert main([*arguments, *more, "--json"]) == 0
        structure = json.loads(capsys.readouterr().out)["structure"]
        assert (structure["formula"], structure["symbols"], structure["space_group"]) == ("LiH", ["Li", "H"], 225)
        assert structure["fractional"] == pytest.approx(np.array([[0] * 3, [0.5] * 3]))
        assert np.linalg.det(structure["lattice"]) == pytest.approx(16 / Bohr**3)


def test_a_model_problem_is_described_too():
    structure = run(case("example1", atoms=[{"charge": 1.5, "position": [1, 0]}], basis={"tolerance": 1e-2})).structure
    assert (structure["formula"], structure["space_group"], structure["shortest_distance"]) == ("(Z=1.5)", None, 4)


@pytest.mark.parametrize("name", ["input", "input.txt"])
def test_toml_under_another_name_keeps_its_own_errors(tmp_path, name):
    (tmp_path / name).write_text("[cell]\nunits = bohr\n")
    with pytest.raises(fastigapw.InputError, match="is not valid TOML"):
        load_job(tmp_path / name)


def boxed(name):
    atoms = molecule(name, vacuum=4, pbc=True)
    atoms.set_initial_magnetic_moments(None)
    return atoms


@pytest.mark.parametrize(
    ("atoms", "needs_them"),
    [
        (bulk("Si"), True),
        (bulk("Cs"), True),
        (bulk("Ar"), True),
        (CRYSTALS["slab"], True),
        (Atoms(graphene(vacuum=5), pbc=True), True),
        (boxed("H2O"), False),
        (boxed("C6H6"), False),
    ],
)
def test_a_crystal_without_kpoints_draws_a_warning(atoms, needs_them, recwarn):
    read_job(structure_tables(atoms), ["kpoints.grid=1"])
    assert not any(str(own.message).startswith("kpoints") for own in recwarn)
    read_job(structure_tables(atoms))
    assert any(str(own.message).startswith("kpoints: none were given") for own in recwarn) == needs_them


def test_the_calculator_warns_too():
    with pytest.warns(fastigapw.InputWarning, match="needs more k-points"):
        IGAPW(tolerance=0.1).get_potential_energy(bulk("C"))
