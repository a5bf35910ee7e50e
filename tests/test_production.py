"""Running unattended: the command end to end, ranks, threads, memory and installation."""

import gc
import json
import os
import pickle
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import fastigapw
from fastigapw.cli import main
from tests.cases.open_cells import molecule_in_box
from tests.cases.processes import peak_memory
from tests.cases.reference import box, case, run, supercell

ROOT = Path(__file__).parents[1]


def example(name):
    return str(ROOT / f"fastigapw/examples/{name}.toml")


def command(*arguments, launcher=(), **options):
    whole = [*launcher, sys.executable, "-m", "fastigapw", *arguments]
    return subprocess.run(whole, **{"cwd": ROOT, "capture_output": True, "text": True, "timeout": 280, **options})


def untimed(table):
    return {key: value for key, value in table.items() if key != "timings"}


def test_the_json_equals_to_dict_and_the_log_is_plain(capsys):
    assert main(["run", example("lih"), "--json"]) == 0
    out, err = capsys.readouterr()
    assert untimed(json.loads(out)) == untimed(run(example("lih")).to_dict())
    assert "SCF step 1: " in err
    assert not {"\r", "\x1b"} & set(err)
    assert capsys.readouterr() == ("", "")


def test_a_missed_tolerance_prints_the_result_with_status_3(capsys):
    assert main(["run", example("example1"), "--json", "--set", "basis.cutoff=2"]) == 3
    table = json.loads(capsys.readouterr().out)
    assert table["converged"] is False
    assert table["error_estimate"] > 1e-4


def test_a_dry_run_shows_the_basis_that_the_run_uses(capsys):
    assert main(["run", example("lih"), "--dry-run", "--json"]) == 0
    preview, result = json.loads(capsys.readouterr().out), run(example("lih"))
    assert (preview["basis"], preview["kpoints"]) == (result.basis, result.kpoints.tolist())
    assert main(["run", example("lih"), "--dry-run"]) == 0
    assert "MB expected" in capsys.readouterr().out


@pytest.mark.parametrize(
    "source",
    [
        case("diamond-k4"),
        molecule_in_box("N2", 2.2),
        case("example4", basis=box(15, 2, 8, precision=1e-4)),
        case("example1", basis=box(40, 3, 256)),
        case("bloch-pair", basis={"tolerance": 1e-7}),
    ],
    ids=["crystal", "molecule", "3d", "2d", "graded"],
)
def test_the_expected_memory_is_within_a_factor_of_one_and_a_half_of_the_peak(source):
    from fastigapw.accuracy.footprint import INTERPRETER_BYTES
    from fastigapw.driver import prepare
    from fastigapw.io.input import load_job

    run(source, threads=1)  # or the compiler's memory would count
    expected = INTERPRETER_BYTES + prepare(load_job(source), 1, 1)[1].expected_bytes
    assert 1 / 1.5 < expected / peak_memory(source) < 1.5


@pytest.mark.parametrize(
    "source",
    [
        case("example4", basis=box(400, 2, 8)),
        case("example1", basis=box(10, 30, 4096)),
        case("diamond", kpoints={"grid": 100, "symmetry": False}, solver={"states": 900}),
        supercell(case("diamond", kpoints={"grid": 7}), (7, 7, 7)),
    ],
    ids=["waves", "splines", "k-points", "atoms"],
)
def test_a_job_too_large_for_memory_is_refused_with_the_estimate(source, monkeypatch):
    monkeypatch.setattr("fastigapw.accuracy.planning.available_bytes", lambda: 16e9)
    with pytest.raises(fastigapw.InputError, match=r"^memory: this job needs (about|over) .* GB.*; lower "):
        run(source)


def test_a_cap_on_memory_is_respected():
    keys = [f"--set=basis.{key}={value}" for key, value in box(40, 2, 8).items()]
    done = command("run", example("example4"), *keys, launcher=("bash", "-c", 'ulimit -v 2000000; exec "$@"', "-"))
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "memory: this job needs" in done.stderr


def test_threads_give_the_serial_result_and_leave_blas_as_it_was():
    serial, before = run(case("lih"), threads=1), threadpool_info()
    assert run(case("lih"), threads=3).energy == pytest.approx(serial.energy, abs=1e-10)
    assert threadpool_info() == before
    with pytest.raises(fastigapw.InputError, match="threads"):
        run(case("lih"), threads=0)


def test_solves_in_two_threads_give_the_serial_results():
    sources = [case("lih"), case("example3", basis=box(20, 2, 8)), case("example1", basis=box(20, 2, 8))] * 2
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(fastigapw.run, sources))
    for source, result in zip(sources, together, strict=True):
        assert np.abs(result.eigenvalues - fastigapw.run(source).eigenvalues).max() < 1e-10


def test_200_solves_do_not_grow_memory():
    def solve(count):
        for number in range(count):
            edge = 4 + 0.003 * number
            run(case("example3", cell={"lattice": [[edge, 0], [0, 4]]}, basis=box(3 + number % 13, 2, 4)))
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE"), len(gc.get_objects())

    before, after = solve(39), solve(208)
    assert after[0] - before[0] < 5e6
    assert after[1] - before[1] < 200


def test_a_convergence_error_crosses_a_process_boundary():
    with pytest.raises(fastigapw.ConvergenceError) as caught:
        run(case("lih", scf={"max_iterations": 1}))
    assert pickle.loads(pickle.dumps(caught.value)).result.to_dict() == caught.value.result.to_dict()


def test_importing_and_running_change_no_global_state():
    script = """
import logging, os, signal, warnings, numba, numpy, pyfftw, scipy.linalg, scipy.sparse, scipy.integrate, spglib
def state():
    return (dict(os.environ), logging.root.handlers[:], logging.root.level, signal.getsignal(signal.SIGTERM),
            warnings.filters[:], numpy.geterr(), numpy.random.get_state()[1].tolist(), pyfftw.config.NUM_THREADS)
before = state()
import fastigapw
fastigapw.run("fastigapw/examples/lih.toml")
assert state() == before
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.fixture
def two_ranks():
    pytest.importorskip("mpi4py")
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if launcher is None:
        pytest.skip("no mpiexec")
    return (launcher, "-n", "2")


@pytest.mark.parametrize("name", ["lih", "helium-sc", "lithium"])
def test_two_ranks_give_the_serial_energy_and_one_whole_checkpoint(two_ranks, tmp_path, name):
    serial = run(example(name))
    done = command("run", example(name), "--json", "--output", str(tmp_path / "run.h5"), launcher=two_ranks)
    assert done.returncode == 0
    assert json.loads(done.stdout)["energy"] == pytest.approx(serial.energy, abs=1e-9)
    assert done.stderr.count("SCF step 1:") == 1
    loaded, point = fastigapw.load(tmp_path / "run.h5"), [0.3, 1.2, 0.5]
    for k in range(len(serial.weights)):
        assert abs(loaded.states(point, k)[0]) == pytest.approx(abs(serial.states(point, k)[0]), abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--set", "basis.cutof=1"], 2, "did you mean"),
        (["--output", "/nowhere/run.h5"], 2, "cannot be written"),  # on the first rank alone
        (
            ["--set", "kpoints.points=[[0,0],[0.5,0.5]]", *(f"--set=basis.{k}={v}" for k, v in box(0.1, 2, 4).items())],
            2,
            "no plane wave",
        ),
        (["--set", "solver.max_iterations=1"], 3, "eigensolver stopped"),
    ],
)
def test_an_error_on_any_rank_ends_them_all(two_ranks, arguments, status, message):
    done = command("run", example("example1"), *arguments, launcher=two_ranks)
    assert (done.returncode, done.stderr.count(message), "Traceback" in done.stderr) == (status, 1, False)


def test_two_ranks_share_the_spins_of_one_kpoint_next_to_vacuum(two_ranks):
    keys = [
        "cell.lattice=[[5, 0, 0], [0, 5, 0], [0, 0, 24]]",
        "kpoints.grid=1",
        "model.spin=true",
        "model.smearing=0.02",
    ]
    keys += ["cell.units=bohr", "model.electrons=2.8", "basis.tolerance=1e-3"]
    done = command("run", example("lithium"), "--json", *(f"--set={own}" for own in keys), launcher=two_ranks)
    table, serial = json.loads(done.stdout), run(example("lithium"), overrides=keys)
    assert table["energy"] == pytest.approx(serial.energy, abs=1e-8) and table["band_gap"] == 0
    assert table["magnetic_moment"] == pytest.approx(serial.magnetic_moment, abs=1e-6)


def test_two_ranks_relax_a_magnet_as_one_does(two_ranks, tmp_path):
    keys = [
        "kpoints.grid=2",
        "basis.tolerance=1e-2",
        "model.spin=true",
        "model.moment=1",
        "atoms.1.fractional=[0.52, 0.52, 0.52]",
    ]
    options = ["--steps", "1", "--json", "--structure", str(tmp_path / "end.xyz"), *(f"--set={own}" for own in keys)]
    done = command("relax", example("lih"), *options, launcher=two_ranks)
    with pytest.raises(fastigapw.ConvergenceError) as caught, warnings.catch_warnings():
        warnings.simplefilter("ignore", fastigapw.InputWarning)
        fastigapw.relax(example("lih"), overrides=keys, steps=1)
    table, serial = json.loads(done.stdout), caught.value.result.result
    assert done.returncode == 3 and len(table["steps"]) == 2 and (tmp_path / "end.xyz.traj").exists()
    assert np.array(table["forces"]) == pytest.approx(serial.forces, abs=1e-7)
    assert np.array(table["stress"]) == pytest.approx(serial.stress, abs=1e-8)


def test_two_ranks_print_an_unshared_command_once(two_ranks):
    done = command("example", "lih", launcher=two_ranks)
    assert (done.returncode, done.stdout) == (0, Path(example("lih")).read_text())
    assert done.stderr.count("left to rank 0") == 1


def test_one_rank_in_a_slurm_allocation_runs_alone(two_ranks):
    allocation = {**os.environ, "SLURM_NTASKS": "4", "PMIX_RANK": "0"}
    done = command("run", example("example1"), "--json", launcher=(two_ranks[0], "-n", "1"), env=allocation)
    assert (done.returncode, json.loads(done.stdout)["converged"]) == (0, True)


SPY = """
import json, pickle, sys
from mpi4py import MPI
import fastigapw, fastigapw.runtime.mpi
fastigapw.runtime.mpi._PIECE_BYTES = 1000
world, sizes = MPI.COMM_WORLD, {"allgather": [], "Ssend": [], "Irecv": []}
class Spy:
    def __getattr__(self, name):
        def call(message, *more):
            sizes[name].append(len(pickle.dumps(message)) if name == "allgather" else message.nbytes)
            if [name, len(sizes[name])] == json.loads(sys.argv[2]):
                raise MemoryError
            return getattr(world, name)(message, *more)
        return call if name in sizes else getattr(world, name)
def energy(comm):
    try:
        return fastigapw.run("fastigapw/examples/lih.toml", output=sys.argv[1], comm=comm).energy
    except MemoryError:
        return None
energies = [energy(Spy())]
if energies == [None]:
    energies.append(energy(world))
reports = world.gather({"energies": energies, **sizes})
if reports:
    print(json.dumps(reports))
"""


def spy_on_a_checkpoint(launcher, path, failing_call=None):
    """Each rank's energies and the sizes of its messages. After a failure the ranks run again."""
    whole = [*launcher, sys.executable, "-c", SPY, path, json.dumps(failing_call)]
    reports = json.loads(subprocess.run(whole, cwd=ROOT, capture_output=True, timeout=280, check=True).stdout)
    serial, loaded, point = run(example("lih")), fastigapw.load(path), [0.3, 1.2, 0.5]
    for k in range(len(serial.weights)):
        assert abs(loaded.states(point, k)[0]) == pytest.approx(abs(serial.states(point, k)[0]), abs=1e-6)
    return reports


def test_states_go_to_the_writer_alone_and_in_pieces(two_ranks, tmp_path):
    writer, other = spy_on_a_checkpoint(two_ranks, tmp_path / "run.h5")
    assert (writer["Ssend"], other["Irecv"], max(other["Ssend"])) == ([], [], 1000)
    assert writer["Irecv"] == other["Ssend"]
    assert sum(other["allgather"]) < sum(other["Ssend"]) / 10


@pytest.mark.parametrize("call", ["Ssend", "Irecv"])
def test_a_failure_amid_the_pieces_ends_all_ranks_and_leaves_no_message_behind(two_ranks, tmp_path, call):
    reports = spy_on_a_checkpoint(two_ranks, tmp_path / "run.h5", [call, 5])
    assert [report["energies"] for report in reports] == [[None, fastigapw.load(tmp_path / "run.h5").energy]] * 2


@pytest.mark.parametrize("origin", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_installed_outside_the_checkout_and_read_only(tmp_path, origin):
    pip, site = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"], tmp_path / "site"
    if origin == "wheel":
        ignored = shutil.ignore_patterns(".*", "__pycache__", "build", "*.egg-info")
        subprocess.run(
            [*pip, "wheel", "--no-deps", "-w", tmp_path, shutil.copytree(ROOT, tmp_path / "copy", ignore=ignored)],
            check=True,
        )
    package = next(tmp_path.glob("*.whl")) if origin == "wheel" else f"git+{ROOT.as_uri()}"
    subprocess.run([*pip, "install", "--no-deps", "--no-compile", "--target", site, package], check=True)
    # A file in its place stops even root from making the cache folder.
    (site / "fastigapw/kernels/__pycache__").touch()
    environment = {**os.environ, "PYTHONPATH": str(site), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    environment.pop("NUMBA_CACHE_DIR", None)

    def call(*arguments):
        whole = [site / "bin/fastigapw", *arguments]
        return subprocess.run(whole, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)

    (tmp_path / "input.toml").write_text(call("example", "example1").stdout)
    first, second = call("run", "input.toml"), call("run", "input.toml")
    assert "4.9699" in first.stdout
    assert ("Compiling" in first.stderr, "Compiling" in second.stderr) == (True, False)
    assert list((tmp_path / "cache").rglob("*.nbc"))
