"""A program written against release 9a55148, which uses its whole public interface and nothing else.

`values.json` holds what each step returned on that commit, and `checkpoints/` holds the files that it wrote. Both were
made by running this script, with the `primme` and `mpi` extras installed:

    mkdir /tmp/release && git archive 9a55148 | tar -x -C /tmp/release
    OMP_NUM_THREADS=1 PYTHONPATH=/tmp/release python tests/release/program.py

Never record them from later code. A step that fails means that a user's program has broken.

Each step runs in an empty folder and returns plain data. `near` marks numbers with how far they may move, `form` keeps
only types, and all else must stay equal, except that a table may gain keys. What a release is free to change is left
out: step counts, times, the basis chosen for a tolerance, error estimates, unasked empty states and phases.
"""

import contextlib
import functools
import gc
import io
import json
import logging
import re
import runpy
import shlex
import subprocess
import sys
import tempfile
import tomllib
import warnings
from pathlib import Path
from unittest import mock

import ase.io
import numpy as np
import scipy.linalg
from ase.build import bulk
from ase.calculators.calculator import PropertyNotImplementedError, all_changes
from ase.io.cube import read_cube_data
from ase.units import Bohr, Hartree

import fastigapw
from fastigapw import ConvergenceError, InputError, InputWarning, OutputError, Result, analysis, properties
from fastigapw.calculator import IGAPW

HERE = Path(__file__).resolve().parent

# How far results on a fixed basis may move, in atomic units.
ENERGY = 1e-7  # and the eigenvalues of a linear model
LEVEL = 1e-6  # eigenvalues of an SCF run
FIELD = 2e-5  # what is of first order in the solvers' errors: states, densities, potentials and parts of the energy
STORED = 1e-9  # what is evaluated from a checkpoint without solving
EXACT = 1e-12

# Inputs

SQUARE = {
    "cell": {"units": "bohr", "lattice": [[4, 0], [0, 4]]},
    "atoms": [{"charge": 1, "position": [0, 0]}],
    "model": {"kind": "linear"},
    "solver": {"states": 2},
}
PAIR = {
    "cell": {"units": "bohr", "lattice": [[5, 0], [0.5, 3.5]]},
    "atoms": [{"charge": 1, "position": [-1, 0.25]}, {"charge": 1.5, "fractional": [0.2, -0.15]}],
    "model": {"kind": "linear"},
    "kpoints": {"points": [[0.25, 0.1], [0, 0]]},
    "solver": {"states": 3},
}
CONDENSATE = {**SQUARE, "model": {"kind": "gross-pitaevskii", "coupling": 2}, "solver": {}}
HELIUM = {
    "cell": {"units": "bohr", "lattice": [[4, 0, 0], [0, 4, 0], [0, 0, 4]]},
    "atoms": [{"element": "He", "fractional": [0, 0, 0]}],
}
HYDRIDE = {
    "cell": {"units": "angstrom", "lattice": [[0, 2.04, 2.04], [2.04, 0, 2.04], [2.04, 2.04, 0]]},
    "atoms": [{"element": "Li", "position": [0, 0, 0]}, {"element": "H", "position": [2.04, 0, 0]}],
    "kpoints": {"grid": 2},
}
ALUMINIUM = {
    "cell": {"units": "bohr", "lattice": [[0, 3.8, 3.8], [3.8, 0, 3.8], [3.8, 3.8, 0]]},
    "atoms": [{"element": "Al", "fractional": [0, 0, 0]}],
    "model": {"xc": "lda", "smearing": 0.01},
    "kpoints": {"grid": 3},
}
SILICON = {
    "cell": {"units": "bohr", "lattice": [[0, 5.13, 5.13], [5.13, 0, 5.13], [5.13, 5.13, 0]]},
    "atoms": [{"element": "Si", "fractional": [0, 0, 0]}, {"element": "Si", "fractional": [0.25, 0.25, 0.25]}],
    "kpoints": {"grid": 2},
}

BOX = {"cutoff": 5, "degree": 2, "elements": 4, "half_width": 0.5}
SPHERE = {"cutoff": 3.5, "degree": 4, "half_width": 1.4, "layers": 4, "grading": 0.5, "lmax": 3}
CORE_SPHERE = {"cutoff": 3.2, "degree": 5, "half_width": 2.1, "layers": 7, "grading": 0.55, "lmax": 4}
SETTLED = {"tolerance": 1e-8}  # so that no value depends on the path that the SCF loop took
SQUARE_BOX = {**SQUARE, "basis": BOX}
HELIUM_SPHERE = {**HELIUM, "basis": SPHERE, "scf": SETTLED}
HYDRIDE_SPHERES = {**HYDRIDE, "basis": {**SPHERE, "half_width": [1.9, 1.6], "layers": [5, 3]}, "scf": SETTLED}

FIXED = {
    "box": {**SQUARE, "basis": {**BOX, "method": "iga-pw", "patch": "box", "extension": "erf", "precision": 1e-10}},
    "paper": {**SQUARE, "ewald": {"alpha": 5, "shells": 2}, "basis": {**BOX, "penalty": 20, "estimate": False}},
    "blend": {**SQUARE, "basis": {**BOX, "extension": "blend", "fft_grid": 128, "chebyshev": 48}},
    "masked": {**SQUARE, "basis": {**BOX, "extension": "masked", "fft_grid": 128}},
    "layers": {**SQUARE, "basis": {**BOX, "layers": 3, "grading": 0.4, "estimate": True}},
    "knots": {**SQUARE, "basis": {"cutoff": 5, "degree": 2, "half_width": 0.5, "knots": [0.3, 0.5, 0.5, 0.7]}},
    "centres": {**SQUARE, "basis": {**BOX, "centres": [[0.1, 0], [2, 2]], "elements": [4, 2]}},
    "pair": {**PAIR, "basis": {**BOX, "half_width": [0.4, 0.5]}},
    "pw": {**SQUARE, "basis": {"method": "pw", "cutoff": 6}},
    "iga": {**SQUARE, "basis": {"method": "iga", "degree": 2, "elements": [8, 12]}},
    "empty": {**SQUARE, "atoms": [], "kpoints": {"points": [[0.1, 0.2]]}, "basis": {"cutoff": 3}},
    "shifted": {**SQUARE_BOX, "kpoints": {"grid": [2, 3], "shift": [0.5, 0]}},
    "unreduced": {**SQUARE_BOX, "kpoints": {"grid": 2, "shift": 0.5, "symmetry": False}},
    "schur": {**SQUARE_BOX, "solver": {"name": "lobpcg", "preconditioner": "schur", "tolerance": 1e-8}},
    "trace-block": {**SQUARE_BOX, "solver": {"preconditioner": "trace-block"}},
    "jacobi": {**SQUARE_BOX, "solver": {"preconditioner": "jacobi", "max_iterations": 5000}},
    "unpreconditioned": {**SQUARE, "basis": {"method": "pw", "cutoff": 4}, "solver": {"preconditioner": "none"}},
    "primme": {**SQUARE_BOX, "solver": {"name": "primme", "states": 2}},
    "condensate": {**CONDENSATE, "basis": BOX, "scf": {**SETTLED, "mixing": "anderson"}},
    "damped": {
        **CONDENSATE,
        "model": {"kind": "gross-pitaevskii"},
        "basis": BOX,
        "scf": {**SETTLED, "mixing": "linear", "damping": 0.7, "max_iterations": 200},
    },
    "hartree": {**HELIUM_SPHERE, "model": {"kind": "hartree", "electrons": 1.5, "smearing": 0.05}},
    "lda": {**HELIUM_SPHERE, "model": {"kind": "kohn-sham", "xc": "lda"}, "basis": {**SPHERE, "patch": "sphere"}},
    "lda-vwn": {**HELIUM_SPHERE, "model": {"xc": "lda-vwn"}},
    "pbe": {**HELIUM_SPHERE, "model": {"xc": "pbe"}, "solver": {"states": 5}},
    "hydride": {**HYDRIDE_SPHERES, "kpoints": {"grid": [2, 2, 2], "symmetry": True}},
    "metal": {**ALUMINIUM, "basis": CORE_SPHERE, "scf": SETTLED},
    "file": {**HYDRIDE_SPHERES, "cell": {"file": "lih.cif"}, "atoms": None},
}
FROM_TOLERANCE = {
    "linear": {**PAIR, "basis": {"tolerance": 1e-6}},
    "partly-given": {**SQUARE, "basis": {"tolerance": 1e-4, "degree": 3, "half_width": 0.8}},
    "condensate": {**CONDENSATE, "basis": {"tolerance": 1e-5}},
    "hartree": {**HELIUM, "model": {"kind": "hartree"}, "basis": {"tolerance": 1e-3}},
    "defaults": HYDRIDE,
}


def ripple(points):
    return 0.2 * np.cos(np.pi / 2 * points[:, 0]) + 0.1 * np.sin(np.pi / 2 * points[:, 1])


# The arguments of the run that wrote each checkpoint.
SAVED = {
    "linear-boxes": {"source": FIXED["pair"]},
    "linear-iga": {"source": {**FIXED["iga"], "kpoints": {"points": [[0, 0], [0.25, 0.1]]}}},
    "linear-added-potential": {"source": FIXED["centres"], "potential": ripple},
    "linear-from-tolerance": {"source": {**SQUARE, "basis": {"tolerance": 1e-5}}},
    "gross-pitaevskii-pw": {"source": {**CONDENSATE, "basis": FIXED["pw"]["basis"], "scf": SETTLED}},
    "gross-pitaevskii-boxes": {"source": {**FIXED["condensate"], "ewald": {"alpha": 5, "shells": 1}}},
    "hartree-spheres": {"source": FIXED["hartree"]},
    "hartree-boxes": {
        "source": {**HELIUM_SPHERE, "model": {"kind": "hartree"}, "basis": {**BOX, "cutoff": 3, "elements": 2}}
    },
    "kohn-sham-from-tolerance": {"source": {**HYDRIDE, "basis": {"tolerance": 1e-3}, "scf": SETTLED}},
    "kohn-sham-metal": {"source": FIXED["metal"]},
    "kohn-sham-cores": {"source": {**SILICON, "basis": CORE_SPHERE, "scf": SETTLED}},
}
UNFINISHED = "kohn-sham-unfinished"

# Helpers

STEPS = {}
EXTRAS = {"fixed_basis-primme": "primme", "communicator": "mpi4py"}  # the module that a step needs


def step(function):
    STEPS[function.__name__] = function
    return function


def step_for_each(names):
    def register(function):
        STEPS.update({f"{function.__name__}-{name}": functools.partial(function, name) for name in names})
        return function

    return register


def near(value, within):
    return None if value is None else {"near": np.asarray(value, float).tolist(), "within": within}


def form(value):
    """The types in plain data. A list stands for lists of any length."""
    if isinstance(value, dict):
        return {key: form(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [form(entry) for entry in value[:1]]
    return "float" if isinstance(value, float) else type(value).__name__


def is_numeric(values):
    with contextlib.suppress(ValueError):  # a ragged list
        return np.array(values).dtype.kind in "if"
    return False


def pinned(value):
    """Plain data in which every number must stay as it is."""
    if isinstance(value, dict):
        return {key: pinned(entry) for key, entry in value.items()}
    if isinstance(value, float) or (isinstance(value, list) and is_numeric(value)):
        return near(value, EXACT)
    return [pinned(entry) for entry in value] if isinstance(value, list) else value


def points_in(result):
    """Near a nucleus, further out in its patch, between the patches, and in another cell."""
    points = np.array([[0.11, 0.07, -0.05], [-0.95, 0.3, 0.2], [1.7, 1.3, 1.9], [5.3, -3.9, 2.4]])
    return points[:, : result.kpoints.shape[1]]


def without_phase(states):
    """Each state over the phase of its value at the first point."""
    turned = states * np.exp(-1j * np.angle(states[0]))
    return [turned.real, turned.imag]


def filled_bands(result):
    return result.eigenvalues.shape[2] if result.occupations is None else int((result.occupations > 1e-4).sum(2).max())


def solved(name):
    return fastigapw.run(FIXED[name])


def write_toml(path, source):
    def inline(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {inline(entry)}" for key, entry in value.items()) + "}"
        return f"[{', '.join(map(inline, value))}]" if isinstance(value, list) else json.dumps(value)

    Path(path).write_text("".join(f"{name} = {inline(table)}\n" for name, table in source.items() if table))


def read_json(path):
    return json.loads(Path(path).read_text())


def picture_format(path):
    head = Path(path).read_bytes()[:400]
    return next(name for name, mark in {"png": b"\x89PNG", "pdf": b"%PDF", "svg": b"<svg"}.items() if mark in head)


def raised(call):
    try:
        call()
    except Exception as error:
        return error
    raise AssertionError("nothing was raised")


def command(line, status=0):
    """What `python -m fastigapw` prints. It runs in this process, which has the kernels loaded."""
    output, errors, thresholds = io.StringIO(), io.StringIO(), gc.get_threshold()
    try:
        with (
            mock.patch.object(sys, "argv", ["fastigapw", *shlex.split(line)]),
            contextlib.redirect_stdout(output),
            contextlib.redirect_stderr(errors),
        ):
            runpy.run_module("fastigapw", run_name="__main__")
        found = 0
    except SystemExit as stop:
        found = stop.code or 0
    finally:
        gc.unfreeze()
        gc.set_threshold(*thresholds)
    assert found == status, f"`fastigapw {line}` ended with {found}: {errors.getvalue()}"
    return output.getvalue()


def result_form(table):
    """What every result promises of the keys whose values may change."""
    keys = ("error_estimate", "error_parts", "unknowns", "iterations", "history", "eigenvalues", "occupations")
    return {
        **{key: form(table[key]) for key in keys},
        "timings": form(table["timings"]),
        "converged": table["converged"],
        "kpoints": near(table["kpoints"], EXACT),
        "weights": near(table["weights"], EXACT),
    }


# Runs


@step_for_each(FIXED)
def fixed_basis(name):
    source = FIXED[name]
    bulk("LiH", "rocksalt", a=4.08).write("lih.cif")
    result = fastigapw.run(source)
    table, points = result.to_dict(), points_in(result)
    bands = source.get("solver", {}).get("states") or filled_bands(result)
    found = {
        **result_form(table),
        "eigenvalues": near(result.eigenvalues[..., :bands], ENERGY if result.energy is None else LEVEL),
        "energy": near(table["energy"], ENERGY),
        "energy_parts": table["energy_parts"] and {key: near(x, FIELD) for key, x in table["energy_parts"].items()},
        "band_gap": near(table["band_gap"], 2 * LEVEL),
        # In a gap, the Fermi level depends on how many empty states there are.
        "fermi_level": near(table["fermi_level"], LEVEL) if table["band_gap"] == 0 else form(table["fermi_level"]),
        "basis": {key: pinned(table["basis"][key]) for key in source["basis"] if key in table["basis"]},
        "plane_waves": table["unknowns"]["plane_waves"],
        "density": near(result.density(points), FIELD * max(1.0, round(result.density(points).max()))),
        "potential": near(result.potential(points), FIELD),
    }
    if result.occupations is not None:
        found["occupations"] = near(result.occupations[..., :bands], 1e-4)
        found["has_two_empty_states"] = result.eigenvalues.shape[2] >= filled_bands(result) + 2
    return found


@step_for_each(FROM_TOLERANCE)
def from_tolerance(name):
    source = FROM_TOLERANCE[name]
    given = {key: value for key, value in source.get("basis", {}).items() if key != "tolerance"}
    tolerance, is_kohn_sham = source.get("basis", {}).get("tolerance", 1e-4), "model" not in source
    result = fastigapw.run(source)
    again = fastigapw.run({**source, "basis": result.basis})
    bands = filled_bands(result)
    return {
        **result_form(result.to_dict()),
        "energy": near(result.energy, tolerance * (len(source["atoms"]) if is_kohn_sham else 1)),
        "levels": None if is_kohn_sham else near(result.eigenvalues[..., :bands], tolerance),
        "estimate_meets_tolerance": bool(0 <= result.error_estimate <= tolerance),
        "kept": {key: pinned(result.basis[key]) for key in given},
        "repeated_energy": near((again.energy or 0) - (result.energy or 0), tolerance / 10),
        "repeated_estimate": again.error_estimate,
    }


@step
def result_attributes():
    result = solved("lda")
    table = result.to_dict()
    arrays = {
        "eigenvalues": result.eigenvalues,
        "kpoints": result.kpoints,
        "weights": result.weights,
        "occupations": result.occupations,
    }
    others = {
        "energy": result.energy,
        "fermi_level": result.fermi_level,
        "band_gap": result.band_gap,
        "error_estimate": result.error_estimate,
        "converged": result.converged,
        "basis": result.basis,
        "timings": result.timings,
    }
    return {
        "is_result": isinstance(result, Result),
        "arrays": {key: [x.ndim, x.dtype.name, x.tolist() == table[key]] for key, x in arrays.items()},
        "others": {key: bool(value == table[key]) for key, value in others.items()},
        "is_plain": json.loads(json.dumps(table)) == table,
        "parts_less_energy": near(sum(table["energy_parts"].values()) - result.energy, 1e-9),
        "version": form(fastigapw.__version__),
    }


@step
def fields():
    pair, helium, condensate = solved("pair"), solved("pbe"), solved("condensate")
    plane, space = points_in(pair), points_in(helium)
    parts = ("total", "external", "hartree", "exchange_correlation")
    return {
        "at_gamma": near(without_phase(pair.states(plane)), FIELD),
        "bloch": near(without_phase(pair.states(points=plane, kpoint=1)), FIELD),
        "shapes": [list(call(plane.reshape(2, 2, 2)).shape) for call in (pair.states, pair.density, pair.potential)],
        "density": near(helium.density(points=space.tolist()), FIELD),
        "parts": {part: near(helium.potential(points=space, part=part), FIELD) for part in parts},
        "interaction": near(condensate.potential(plane, "interaction"), FIELD),
    }


@step
def run_arguments():
    write_toml("input.toml", FIXED["condensate"])
    steps, changes = [], ["model.coupling=3", "atoms.0.charge=1.2", "atoms[0].position=[0.1, 0]", "solver={states=2}"]
    result = fastigapw.run(
        source="input.toml",
        overrides=changes,
        potential=ripple,
        output="run.h5",
        restart=None,
        callback=steps.append,
        threads=1,
        comm=None,
    )
    result.save(path=Path("copy.h5"))
    again = fastigapw.run(Path("input.toml"), overrides=changes, potential=ripple, restart="copy.h5", threads=2)
    return {
        "energies": near([each.energy for each in (result, fastigapw.load(path="run.h5"), again)], ENERGY),
        "eigenvalues": near(result.eigenvalues, LEVEL),
        "callback": form(steps),
        "steps_count_from_one": [each["step"] for each in steps] == list(range(1, len(steps) + 1)),
    }


@step
def lenient_values():
    source = {
        "cell": {"units": "BOHR", "lattice": 4 * np.eye(2)},
        "atoms": ({"element": "h", "position": (4, 0), "fractional": None},),
        "model": {"kind": "Linear"},
        "basis": {**BOX, "degree": 2.0, "elements": np.int64(4)},
        "ewald": None,
    }
    return near(fastigapw.run(source).eigenvalues, ENERGY)


@step_for_each(["POSCAR", "lih.xyz", "lih.traj", "lih.cif.gz"])
def structure_file(name):
    Path("job").mkdir()
    ase.io.write(Path("job", name), bulk("LiH", "rocksalt", a=4.08))
    write_toml("job/input.toml", {**FIXED["file"], "cell": {"file": name}, "model": {"kind": "linear"}})
    return near(fastigapw.run("job/input.toml").eigenvalues[0, 0], ENERGY)


@step
def communicator():
    # In a process of its own, as MPI cannot be shut down and started again.
    script = (
        "import fastigapw; from mpi4py import MPI; "
        f"print(fastigapw.run({FIXED['pw']}, comm=MPI.COMM_WORLD).eigenvalues.tolist())"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    return near(json.loads(output), ENERGY)


@step
def progress():
    logger, handler, printed = logging.getLogger("fastigapw"), logging.StreamHandler(io.StringIO()), io.StringIO()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with contextlib.redirect_stdout(printed):
            solved("condensate")
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    return {"is_logged": bool(handler.stream.getvalue()), "printed": printed.getvalue()}


@step
def errors_and_warnings():
    bad = raised(lambda: fastigapw.run(SQUARE_BOX, overrides=["basis.cutof=3"]))
    short = raised(lambda: fastigapw.run(FIXED["condensate"], overrides=["scf.max_iterations=1"]))
    Path("gone").mkdir()

    def take_the_folder_away(_):
        with contextlib.suppress(FileNotFoundError):
            Path("gone").rename("elsewhere")

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fastigapw.run(SQUARE_BOX, overrides=["model.xc=lda"])
        unsaved = raised(
            lambda: fastigapw.run(FIXED["condensate"], output="gone/run.h5", callback=take_the_folder_away)
        )
    kinds = (InputError, OutputError, ConvergenceError, ValueError, RuntimeError)
    return {
        "kinds": [[isinstance(error, kind) for kind in kinds] for error in (bad, short, unsaved)],
        "key": str(bad).partition(":")[0],
        "converged": [short.result.converged, unsaved.result.converged],
        "unsaved_energy": near(unsaved.result.energy, ENERGY),
        "rebuilt": [str(kind(message="why", result=short.result)) for kind in (ConvergenceError, OutputError)],
        "warned": any(each.category is InputWarning and str(each.message).startswith("model.xc:") for each in caught),
        "is_user_warning": issubclass(InputWarning, UserWarning),
    }


@step_for_each(["box", "pair", "lda"])
def matrix_blocks(name):
    kpoint, potential = int(name == "pair"), ripple if name == "box" else None
    blocks = fastigapw.matrices(source=FIXED[name], overrides=["basis.cutoff=3"], potential=potential, kpoint=kpoint)
    h, m = blocks.dense()
    waves, patches = blocks.h_c.shape
    return {
        "waves": waves,
        "dense": [[type(x).__name__, x.dtype.name] for x in (blocks.h_a, blocks.h_c, blocks.m_a, h, m)],
        "sparse": [[x.format, x.shape == (patches, patches)] for x in (blocks.h_b, blocks.m_b)],
        "waves_come_first": np.array_equal(h[:waves], np.hstack([blocks.h_a, blocks.h_c])),
        "levels": near(scipy.linalg.eigvalsh(h, m)[:4], ENERGY),
    }


@step
def error_analysis():
    coarse, fine = solved("pair"), fastigapw.run(FIXED["pair"], overrides=["basis.cutoff=7", "basis.elements=8"])
    errors = analysis.state_errors(result=coarse, reference=fine, kpoint=1, degeneracy=1e-5)
    positive = solved("paper")
    conditions = {
        name: analysis.condition_number(result=positive, preconditioner=name, kpoint=0)
        for name in ("none", "jacobi", "trace-block", "schur")
    }
    return {
        "l2": near(errors.l2, FIELD),
        "dg": near(errors.dg, 10 * FIELD),
        "unpacked": near(list(fastigapw.analysis.state_errors(coarse, fine)), 10 * FIELD),
        # The Schur preconditioner is the program's own to improve.
        "schur": form(conditions.pop("schur")),
        "log_conditions": {name: near(np.log(value), 5e-3) for name, value in conditions.items()},
        "log_default": near(np.log(analysis.condition_number(positive)), 5e-3),
    }


# Properties


def pictures(found):
    figure = found.plot(path="picture.svg", title="A title")
    return [type(figure).__name__, figure.get_suptitle(), picture_format("picture.svg"), type(found.plot()).__name__]


def bands_table(table, within):
    return {
        "path": table["path"],
        "kpoints": near(table["kpoints"], EXACT),
        "distances": near(table["distances"], 1e-7),
        "labels": [[label, near(place, 1e-7)] for label, place in table["labels"]],
        "energies": near(table["energies"], within),
        "fermi_level": form(table["fermi_level"]),
    }


def dos_table(table, at):
    """The grid of energies follows the number of empty states, so the curves are read at `at`."""
    energies, occupied = np.array(table["energies"]), np.array(table["occupied"])
    return {
        "total": near(np.interp(at, energies, table["total"]), 1e-3),
        "occupied": near(np.interp(at, energies, occupied), 1e-3),
        "electrons": near(np.diff(energies) @ (occupied[1:] + occupied[:-1]) / 2, 1e-6),
        "fermi_level": near(table["fermi_level"], 10 * LEVEL),
    }


def samples_table(table):
    values = np.array(table["values"]) + 1j * np.array(table.get("imaginary", 0))
    return {
        "keys": form(table),
        "field": table["field"],
        "points": near(table["points"], EXACT),
        "values": near(np.abs(values) if table["field"] == "state" else values.real, FIELD),
    }


def eos_table(table):
    """A fit magnifies the error of its energies, the more so the higher the derivative."""
    within = {
        "volumes": 1e-9,
        "energies": ENERGY,
        "energy": 10 * ENERGY,
        "misfit": 2 * ENERGY,
        "volume": 1e-2,
        "bulk_modulus": 1e-6,
        "bulk_modulus_gpa": 3e-2,
        "bulk_modulus_derivative": 2e-2,
    }
    found = {key: near(table[key], limit) for key, limit in within.items()}
    return {**found, "converged": table["converged"], "error_estimate": form(table["error_estimate"])}


def cube_file(path):
    values, atoms = read_cube_data(path)
    return {
        "shape": list(values.shape),
        "moduli": near(np.abs(values[1:, 1, 1]), 1e-4),  # the file keeps about six digits
        "numbers": atoms.numbers.tolist(),
        "cell": near(atoms.cell.array / Bohr, 1e-4),
    }


@step
def band_structure():
    result = solved("hydride")
    bands = properties.band_structure(result=result, path="GX,LK", points=6, bands=3, threads=1)
    route = bulk("LiH", "rocksalt", a=4.08).cell.bandpath("GL", npoints=2)
    converted, standard = bands.to_ase(), fastigapw.properties.band_structure(solved("pw"))
    return {
        "table": bands_table(bands.to_dict(), 10 * LEVEL),
        "energies": near(bands.energies, 10 * LEVEL),
        "path": [type(bands.path).__name__, bands.path.path],
        "fermi_level": near(bands.fermi_level - result.fermi_level, EXACT),
        "to_ase": [type(converted).__name__, near(converted.energies / Hartree, 10 * LEVEL)],
        "along_a_band_path": near(properties.band_structure(result, route).energies[:, :2], 10 * LEVEL),
        "standard": [standard.path.path, near(standard.energies, 10 * LEVEL)],
        "pictures": pictures(bands),
    }


@step
def density_of_states():
    result, at = solved("metal"), [-0.1, 0.0, 0.1, 0.2]
    own = properties.density_of_states(result)
    finer = properties.density_of_states(result=result, width=0.03, grid=4, threads=1)
    attributes = {"energies": own.energies, "total": own.total, "occupied": own.occupied}
    return {
        "own": dos_table({**attributes, "fermi_level": own.fermi_level}, result.eigenvalues[0, :3, 5].round(2)),
        "finer": dos_table(finer.to_dict(), at),
        "pictures": pictures(finer),
    }


@step
def lines_and_planes():
    pair, helium = solved("pair"), solved("lda")
    line = properties.line_profile(
        result=pair, field="state", start=[0.1, 0], end=[0.4, 0.7], points=5, state=1, kpoint=1
    )
    plane = properties.plane_slice(
        result=pair, field="state", centre=[0.1, 0], first=[0.5, 0], second=[0.1, 0.5], points=3, state=2, kpoint=1
    )
    names = ("density", "potential", "external", "hartree", "exchange_correlation")
    across = {name: properties.line_profile(helium, name, [0.1, 0, 0], [0.5, 0.4, 0.2], points=3) for name in names}
    across["interaction"] = properties.line_profile(solved("condensate"), "interaction", points=3)
    defaults = properties.line_profile(pair), properties.plane_slice(pair)
    return {
        "line": samples_table(line.to_dict()),
        "plane": samples_table(plane.to_dict()),
        "fields": {name: near(found.values, FIELD) for name, found in across.items()},
        "defaults": [[x.field, *x.values.shape, near(x.points.reshape(-1, 2)[[0, -1]], EXACT)] for x in defaults],
        "pictures": [pictures(line), pictures(plane)],
    }


@step
def cube_files():
    result = solved("hydride")
    properties.write_cube(result=result, path="state.cube", field="state", spacing=1.2, state=1, kpoint=1)
    properties.write_cube(solved("lda"), "density.cube")
    return {"state": cube_file("state.cube"), "density": cube_file("density.cube")}


@step
def equation_of_state():
    curve = properties.equation_of_state(
        source=HYDRIDE_SPHERES, overrides=["model.xc=lda"], spread=0.25, points=5, threads=1
    )
    attributes = {
        "volumes": curve.volumes,
        "energies": curve.energies,
        "energy": curve.energy,
        "misfit": curve.misfit,
        "volume": curve.volume,
        "bulk_modulus": curve.bulk_modulus,
        "bulk_modulus_gpa": curve.bulk_modulus_gpa,
        "bulk_modulus_derivative": curve.bulk_modulus_derivative,
        "converged": curve.converged,
        "error_estimate": curve.error_estimate,
    }
    converted = curve.to_ase()
    return {
        "attributes": eos_table(attributes),
        "table": eos_table(curve.to_dict()),
        "to_ase": [type(converted).__name__, near(converted.e / Hartree, ENERGY)],
        "without_a_minimum": eos_table(properties.equation_of_state(solved("lda")).to_dict()),
        "pictures": pictures(curve),
    }


# The calculator

FIXED_OVERRIDES = [*(f"basis.{key}={value}" for key, value in SPHERE.items()), "scf.tolerance=1e-8"]
KPTS = {
    "default": None,
    "tuple": (2, 1, 2),
    "size": {"size": (2, 2, 2), "gamma": True},
    "density": {"density": 0.6},
    "number": 0.6,
    "points": [[0.25, 0, 0], [0, 0, 0]],
}


@step_for_each(KPTS)
def calculator_kpts(name):
    atoms = bulk("He", "sc", a=2.2)
    atoms.calc = IGAPW(xc="lda", overrides=FIXED_OVERRIDES, **({"kpts": KPTS[name]} if KPTS[name] else {}))
    return {
        "energy": near(atoms.get_potential_energy() / Hartree, ENERGY),
        "points": near(atoms.calc.get_ibz_k_points(), EXACT),
        "weights": near(atoms.calc.get_k_point_weights(), EXACT),
    }


@step
def calculator_methods():
    atoms = bulk("He", "sc", a=2.2)
    overrides = [*FIXED_OVERRIDES, "solver.states=8"]
    calc = IGAPW(atoms=atoms, xc="lda-vwn", kpts=(3, 1, 1), smearing=1.5, threads=1, overrides=overrides)
    calc.calculate(atoms=atoms, properties=["energy"], system_changes=all_changes)
    found = {
        "energy": near(atoms.get_potential_energy() / Hartree, LEVEL),
        "free_energy": near(atoms.get_potential_energy(force_consistent=True) / Hartree, ENERGY),
        "result": [isinstance(calc.result, Result), near(calc.result.energy, ENERGY)],
        "results": {key: np.ndim(value) for key, value in calc.results.items()},
        "fermi_level": near(calc.get_fermi_level() / Hartree, LEVEL),
        "eigenvalues": near(calc.get_eigenvalues(kpt=1, spin=0) / Hartree, LEVEL),
        "occupations": near(calc.get_occupation_numbers(kpt=1, spin=0), 1e-4),
        "grid": near(calc.get_bz_k_points(), EXACT),
        "counts": [calc.get_number_of_bands(), calc.get_number_of_spins(), calc.get_spin_polarized()],
        "lacks_dipoles": isinstance(raised(atoms.get_dipole_moment), PropertyNotImplementedError),
        "changed": list(calc.set(kpts=atoms.cell.bandpath("GX", npoints=3))),
    }
    bands = calc.band_structure()
    found["bands"] = [bands.path.path, near(bands.energies[..., :4] / Hartree, 10 * LEVEL)]
    calc.reset()
    return {**found, "after_reset": [calc.result, len(calc.results)]}


@step
def calculator_defaults():
    atoms, calc = bulk("LiH", "rocksalt", a=4.08), IGAPW()
    keys = ("xc", "kpts", "smearing", "tolerance", "threads", "overrides")
    defaults = [
        json.loads(json.dumps({key: x[key] for key in keys})) for x in (calc.parameters, IGAPW.default_parameters)
    ]
    calc.set(kpts=(2, 2, 2), tolerance=0.02)
    return {
        "defaults": [pinned(table) for table in defaults],
        "implemented": dict.fromkeys(IGAPW.implemented_properties, True),
        "discards": calc.discard_results_on_any_change,
        "energy": near(calc.get_potential_energy(atoms), 0.02 * len(atoms)),
        "estimate_meets_tolerance": bool(calc.result.error_estimate <= 0.02 / Hartree),
        "refuses": isinstance(raised(lambda: IGAPW(xc="no such functional")), InputError),
    }


# The command


@step
def command_run():
    write_toml("in.toml", FIXED["condensate"])
    first = json.loads(command("run in.toml --json --set model.coupling=3 --set basis.cutoff=4 --output run.h5"))
    summary = command("run in.toml --restart run.h5 --output run.h5 --threads 1")
    short = json.loads(command("run in.toml --json --set scf.max_iterations=1", status=3))
    preview = json.loads(command("run in.toml --dry-run --json"))
    return {
        "json": {**result_form(first), "energy": near(first["energy"], ENERGY), "keys": dict.fromkeys(first, True)},
        "summary": near(float(re.search(r"^Energy +(\S+) Ha", summary, re.MULTILINE)[1]), ENERGY),
        "saved": near(fastigapw.load("run.h5").energy, ENERGY),
        "not_converged": short["converged"],
        "refused": command("run in.toml --set basis.cutof=3", status=2),
        "preview": form(preview),
        "preview_is_printed": bool(command("run in.toml --dry-run")),
    }


@step
def command_help_and_examples():
    names = [line.split()[0] for line in command("example").splitlines()]
    return {
        "version": command("--version").split() == ["fastigapw", fastigapw.__version__],
        "help": ["usage" in command("--help"), "usage" in command("-h")],
        "examples": {name: "cell" in tomllib.loads(command(f"example {name}")) for name in names},
    }


@step
def command_bands_and_dos():
    write_toml("in.toml", FIXED["box"])
    command("run in.toml --output run.h5")
    command("bands in.toml --set basis.cutoff=4 --threads 1 --path GXM --points 5 --bands 3 --data b.json --plot b.png")
    command("dos in.toml --set basis.cutoff=4 --threads 1 --width 0.1 --grid 2 3 --data d.json --plot d.pdf")
    return {
        "bands": bands_table(read_json("b.json"), LEVEL),
        "dos": dos_table(read_json("d.json"), [-1.0, -0.9, 0.5]),
        "of_a_checkpoint": dos_table(json.loads(command("dos run.h5 --width 0.1 --grid 2")), [-1.0, -0.9, 0.5]),
        "pictures": [picture_format("b.png"), picture_format("d.pdf")],
    }


@step
def command_fields():
    write_toml("pair.toml", FIXED["pair"])
    write_toml("he.toml", {**FIXED["lda"], "kpoints": {"grid": 2}})
    command(
        "line pair.toml --set basis.cutoff=4 --threads 1 --field state --state 1 --kpoint 1 "
        "--start 0.1 0 --end 0.4 0.7 --points 4 --data line.json --plot line.svg"
    )
    command(
        "slice pair.toml --set basis.cutoff=4 --threads 1 --field state --state 1 --kpoint 1 "
        "--centre 0.1 0 --first 0.5 0 --second 0.1 0.5 --points 3 --data slice.json --plot slice.png"
    )
    command("cube he.toml he.cube --set basis.cutoff=3 --threads 1 --field state --state 0 --kpoint 1 --spacing 0.9")
    return {
        "line": samples_table(read_json("line.json")),
        "slice": samples_table(read_json("slice.json")),
        "cube": cube_file("he.cube"),
        "pictures": [picture_format("line.svg"), picture_format("slice.png")],
    }


@step
def command_eos():
    write_toml("he.toml", FIXED["lda"])
    command("eos he.toml --set basis.cutoff=3 --threads 1 --spread 0.03 --points 5 --data e.json --plot e.png", 3)
    return {"table": eos_table(read_json("e.json")), "picture": picture_format("e.png")}


@step
def command_paper():
    studies = [line.split()[0] for line in command("paper --list").splitlines()]
    command("paper example1-penalty --quick --out report")
    data = read_json("report/example1-penalty.json")
    return {
        "studies": dict.fromkeys(studies, True),
        "files": {path.name: True for path in sorted(Path("report").iterdir())},
        "data": {key: form(data[key]) for key in ("title", "quick", "claims")},
    }


# The release's checkpoints


def checkpoint(name):
    return HERE / "checkpoints" / f"{name}.h5"


@step_for_each([*SAVED, UNFINISHED])
def checkpoint_contents(name):
    result = fastigapw.load(checkpoint(name))
    table, points = result.to_dict(), points_in(result)
    parts = {"total", "external", *(table["energy_parts"] or ())} - {"kinetic", "ion_ion", "entropy"}
    return {
        "table": pinned(table),
        "density": near(result.density(points), STORED * max(1.0, round(result.density(points).max()))),
        "potential": {part: near(result.potential(points, part), ENERGY) for part in sorted(parts)},
        "states": [near(np.abs(result.states(points, k)), 10 * STORED) for k in range(len(result.weights))],
        "lowest_state": near(without_phase(result.states(points, len(result.weights) - 1)[:, 0]), 10 * STORED),
    }


@step_for_each(SAVED)
def checkpoint_bands(name):
    result = fastigapw.load(checkpoint(name))
    bands = properties.band_structure(result, "GX", points=3, bands=filled_bands(result) + 1)
    # Levels at fixed density are solved to the precision that the run had.
    return near(bands.energies, max(LEVEL, result.basis["precision"]))


@step_for_each(SAVED)
def checkpoint_restart(name):
    source, saved = SAVED[name]["source"], fastigapw.load(checkpoint(name))
    result = fastigapw.run(**SAVED[name], restart=checkpoint(name))
    tolerance = source["basis"].get("tolerance")
    if result.energy is None:
        return near(result.eigenvalues - saved.eigenvalues, tolerance or ENERGY)
    if tolerance:
        return near(result.energy - saved.energy, tolerance * len(source["atoms"]))
    return {
        "energy": near(result.energy - saved.energy, ENERGY),
        # A run that started afresh would begin far from this.
        "first_residual": near(result.to_dict()["history"][0]["residual"], 1e-3),
    }


@step
def checkpoint_unfinished_run_goes_on():
    return near(fastigapw.run(FIXED["hydride"], restart=checkpoint(UNFINISHED)).energy, ENERGY)


# Recording


def perform(name):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        return json.loads(json.dumps(STEPS[name](), allow_nan=False))


def write_missing_checkpoints():
    def stop(progress):
        if progress["step"] == 2:
            raise KeyboardInterrupt

    checkpoint(UNFINISHED).parent.mkdir(exist_ok=True)
    for name, arguments in SAVED.items():
        if not checkpoint(name).exists():
            fastigapw.run(**arguments, output=checkpoint(name))
    if not checkpoint(UNFINISHED).exists():
        with contextlib.suppress(KeyboardInterrupt):
            fastigapw.run(FIXED["hydride"], output=checkpoint(UNFINISHED), callback=stop)


def record():
    from inventory import take_inventory

    if Path(fastigapw.__file__).is_relative_to(HERE.parents[1]):
        sys.exit("This is the working copy of fastigapw; put a copy of the release on PYTHONPATH.")
    write_missing_checkpoints()
    sections = {"inventory": take_inventory(), "steps": {name: perform(name) for name in STEPS}}
    blocks = (
        f'"{title}": {{\n' + ",\n".join(f" {json.dumps(key)}: {json.dumps(x)}" for key, x in entries.items()) + "\n}"
        for title, entries in sections.items()
    )
    (HERE / "values.json").write_text("{\n" + ",\n".join(blocks) + "\n}\n")


if __name__ == "__main__":
    record()
