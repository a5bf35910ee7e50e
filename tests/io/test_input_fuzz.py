"""Whatever a file or a key holds, the answer is a job or an InputError."""

import contextlib
import random
import re

import numpy as np
import pytest
from ase import Atoms
from ase.constraints import FixAtoms

from fastigapw import InputError
from fastigapw.driver import prepare
from fastigapw.io.reading import read_job
from fastigapw.io.schema import KEYS
from tests.cases.structure_samples import SAMPLES

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.filterwarnings("error::RuntimeWarning")]
WORDS = ["", "0", "-1", "1e-300", "1e300", "1e999", "nan", "inf", "9" * 30, "0.3333", "1e5", "1e-5", "?", ".", "F", "X"]
WORDS += ["/", "=", ",", "'", '"', "(", "3*", "\n", "&", "#", "loop_", "Og", "²", "\0"]


def mutated(text, rng):
    """With a few words, lines or characters replaced, dropped, repeated or swapped."""
    for _ in range(rng.randint(1, 3)):
        parts = re.findall(rng.choice([r"[\w.]+|\W", r".*\n?", r"(?s)."]), text) or [""]
        here, there = (rng.randrange(len(parts)) for _ in range(2))
        parts[here] = rng.choice([rng.choice(WORDS), rng.choice(WORDS), "", 2 * parts[here], parts[there]])
        text = "".join(parts[: len(parts) if rng.random() < 0.95 else there])
    return text


def is_read(path):
    with contextlib.suppress(InputError):
        model = read_job(path, ["model.spin=true"]).model
        assert np.isfinite([*model.positions.ravel(), *model.moments, model.cell.volume, model.electrons]).all()
        return True
    return False


@pytest.mark.parametrize("name", SAMPLES)
def test_mutated_text(tmp_path, name, rounds=120):
    outcomes = set()
    for seed in range(rounds):
        (tmp_path / name).write_text(mutated(SAMPLES[name], random.Random(seed)))
        outcomes.add(is_read(tmp_path / name))
    assert outcomes == {True, False}


@pytest.mark.parametrize("name", ["a.traj", "a.json", "a.xsf", "a.cif.gz"])
def test_mutated_bytes(tmp_path, name, rounds=60):
    atoms = Atoms("LiH", [(0, 0, 0), (2, 2, 2)], cell=[4] * 3, pbc=True, magmoms=[1, 0], constraint=FixAtoms([0]))
    atoms.write(path := tmp_path / name)
    whole, outcomes = path.read_bytes(), {is_read(path)}
    for seed in range(rounds):
        rng, data = random.Random(seed), bytearray(whole)
        data[rng.randrange(len(data))] = rng.choice([rng.randrange(256), *b"09-e"])
        path.write_bytes(data)
        outcomes.add(is_read(path))
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        ("a", lambda: "\n" * 100_000 + "x", "not recognised"),
        ("a.xyz", lambda: '1\nLattice="4 0 0 0 4 0 0 0 4"\nH 0 0 0\n' * 350_000, "limit of 600000 lines"),
        ("POSCAR", lambda: "a" * 2_000_000 + SAMPLES["POSCAR"], "a line that is longer than the limit"),
        ("a.cif", lambda: SAMPLES["a.cif"] + "_a 1\n" * 300_000, "limit of 200000 tags"),
        ("a.cif", lambda: SAMPLES["a.cif"] + "loop_ _symmetry_equiv_pos_as_xyz" + " x,y,z" * 2000, "limit of 1536"),
        ("pw.in", lambda: SAMPLES["pw.in"].replace("nat = 2", "nat = 1000000"), "limit of 1000"),
        ("pw.in", lambda: SAMPLES["pw.in"].replace("nspin = 2", "a = 999*1 " * 999), "more than 20000 values"),
        ("geometry.in", lambda: "atom 0 0 0 H\n" * 100_000, "limit of 1000 atoms"),
        ("a.pdb", lambda: "ATOM\n" * 100_000, "100000 atoms, more than the limit"),
        ("a.toml", lambda: "a." * 100_000 + "a = 1", "too many parts"),
    ],
)
def test_an_oversized_file_meets_a_limit(tmp_path, name, make, message):
    (tmp_path / name).write_text(make())
    with pytest.raises(InputError, match=message):
        read_job(tmp_path / name)


HELIUM = {
    "cell": {"units": "bohr", "lattice": 4 * np.eye(3)},
    "atoms": [{"element": "He", "position": [0, 0, 0]}],
    "kpoints": {"grid": 1},
    "basis": {"tolerance": 0.01},
}
PLANE = {
    "cell": {"units": "bohr", "lattice": 4 * np.eye(2)},
    "atoms": [{"charge": 1, "fractional": [0, 0]}],
    "model": {"kind": "gross-pitaevskii"},
    "ewald": {"alpha": 2, "shells": 2},
    "basis": {"tolerance": 0.1},
}
NEVER_RIGHT = ["nan", "inf", "-inf", "1e300", "-1e300", "9" * 400, "9" * 5000, "0x" + "f" * 5000, "{a=1}", "1979-05-27"]
ODD = ["0", "-1", "1e-300", "1e-9", "0.999999999999", "3", "true", "''", "[]", "[1e-300]", "[[0]]", "[1, 2, 3]"]
PATHS = [f"{table}{'.0' * (table == 'atoms')}.{key}" for table, keys in KEYS.items() for key in keys]


def test_no_key_takes_an_absurd_value():
    for path in PATHS:
        for value in NEVER_RIGHT:
            with pytest.raises(InputError, match=re.escape(path.rpartition(".")[2])):
                read_job(HELIUM, [f"{path}={value}"])


@pytest.mark.parametrize("source", [HELIUM, PLANE], ids=["spheres", "boxes"])
def test_odd_values_are_planned_or_refused(source, rounds=250):
    rng, planned = random.Random(0), 0
    for _ in range(rounds):
        with contextlib.suppress(InputError):
            job = read_job(source, [f"{rng.choice(PATHS)}={rng.choice(ODD)}" for _ in range(rng.choice([1, 1, 2]))])
            assert np.isfinite(prepare(job, 1, 1)[1].expected_bytes)
            planned += 1
    assert 0 < planned < rounds


@pytest.mark.parametrize(
    ("source", "overrides"),
    [
        *((HELIUM, [f"basis.{key}=1e-300"]) for key in ("half_width", "grading", "tolerance")),
        (HELIUM, ["basis.half_width=1e-3"]),
        (HELIUM, ["properties.force_tolerance=1e-20"]),
        (HELIUM, ["basis.fft_grid=65536", "basis.extension=blend"]),
        (HELIUM, ["cell.lattice=[[1e-300, 0, 0], [0, 4, 0], [0, 0, 4]]"]),
        (PLANE, ["ewald.alpha=1e-3"]),
        (PLANE, ["basis.grading=0.999999999999"]),
    ],
)
def test_values_that_would_never_finish_are_refused_by_their_key(source, overrides):
    with pytest.raises(InputError, match=f"^{overrides[0].partition('=')[0]}: "):
        read_job(source, overrides)
