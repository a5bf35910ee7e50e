"""The work that `make bench` times. Each builder returns a function, which may return figures to track."""

import contextlib
import importlib
import pkgutil
import time
import tomllib
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np
from magnetic_cases import with_spin
from numba.core.dispatcher import Dispatcher
from rattled_cases import rattled
from reference_cases import CASES, box, case, discretise, model_error, run

import fastigapw
from fastigapw.bases.box.external import external_load
from fastigapw.bases.box.operator import BoxOperator
from fastigapw.bases.kind import Discretiser
from fastigapw.paper.integration import table_potential, table_v_out
from fastigapw.result import run_of

PAPER = case("example1", basis=box(30, 2, 32, penalty=20))
CRYSTALS = Path(__file__).parent / "crystals"


def real_crystal(name):
    return tomllib.loads((CRYSTALS / f"{name}.toml").read_text())


def whole_solve(name, source):
    def solve():
        result = run(source, threads=1)
        table, error = result.to_dict(), result.error_estimate  # all there is to track without a reference
        if reference := CASES.get(name):
            error = abs(result.energy - reference["energy"]) if "energy" in reference else model_error(name, result)
        counts = {"unknowns": table["unknowns"]["total"], "applications": run_of(result).solution.applications}
        return {
            **counts,
            "steps": table["iterations"]["eigensolver"],
            "scf": table["iterations"]["scf"],
            "error": error,
        }

    return solve


def application(source, columns=4):
    form = discretise(source)
    hamiltonian = form.space_at(np.zeros(form.basis.model.cell.dimension)).hamiltonian(form.external_potential)
    return partial(hamiltonian.apply, np.random.default_rng(0).normal(size=(hamiltonian.space.size, columns)))


def assembly(source):
    form = discretise(source)
    patch, load = form.boxes[0], form.basis.fields.split(form.external_load)[1][0]
    return lambda: BoxOperator(patch, 0.5, 100.0).block(load)


def v_out(source):
    form = discretise(source)
    return lambda: external_load(form.basis, form.recipe.extension, Discretiser(form.basis.model))


WORKLOADS = {
    "V_out/erf": partial(v_out, PAPER),
    "V_out/fft-chebyshev": lambda: partial(table_v_out, table_potential(2), 256, 48),
    "assembly/2d": partial(assembly, case("example1", basis=box(2, 2, 128))),
    "assembly/3d": partial(assembly, case("example4", basis=box(2, 2, 12))),
    "H/2d": partial(application, PAPER),
    "H/3d": partial(application, case("example4", basis=box(10, 2, 8))),
    "H/spheres": partial(application, case("diamond"), 8),
    "solve/example1-paper": partial(whole_solve, "example1", PAPER),
    **{
        f"solve/{name}": partial(whole_solve, name, case(name, basis={"tolerance": tolerance}))
        for name, tolerance in (("example1", 1e-6), ("bloch-pair", 1e-5), ("example3", 1e-5), ("example4", 1e-5))
    },
    **{f"crystal/{name}": partial(whole_solve, name, case(name)) for name in ("lih-pbe", "diamond", "aluminium")},
    **{f"crystal/{name}": partial(whole_solve, name, real_crystal(name)) for name in ("gold", "srtio3", "graphene")},
    "crystal/iron-spin": partial(whole_solve, "iron-spin", with_spin(real_crystal("iron"))),
    "crystal/forces": partial(whole_solve, "forces", rattled(2, properties={"forces": True, "stress": True})),
}


def kernel_uses():
    """(module, name) wherever the package imports a kernel to call it from Python."""
    names = [own.name for own in pkgutil.walk_packages(fastigapw.__path__, "fastigapw.") if ".kernels" not in own.name]
    modules = map(importlib.import_module, names)
    return [
        (module, name) for module in modules for name, value in vars(module).items() if isinstance(value, Dispatcher)
    ]


KERNELS = sorted({getattr(module, name).__name__ for module, name in kernel_uses()})


def copied(arguments):
    return [argument.copy() if isinstance(argument, np.ndarray) else argument for argument in arguments]


@cache
def recorded_calls():
    """Each kernel's call with the most data, from real runs. So a new kernel is tracked without a new benchmark."""
    calls = {}

    def recording(kernel):
        name = kernel.__name__

        def call(*arguments):
            size = sum(argument.nbytes for argument in arguments if isinstance(argument, np.ndarray))
            if size > calls.get(name, (0,))[0]:
                calls[name] = size, kernel, copied(arguments)
            return kernel(*arguments)

        return call

    with contextlib.ExitStack() as stack:
        for module, name in kernel_uses():
            stack.enter_context(mock.patch.object(module, name, recording(getattr(module, name))))
        spheres = {"patch": "sphere", "cutoff": 4.3, "degree": 6, "layers": 4, "lmax": 7, "half_width": 1.4}
        for name in ("diamond", "diamond-pbe"):
            run(case(name, basis={**spheres, "precision": 1e-4}, kpoints={"grid": [3, 1, 1]}), threads=1)
        loose = run(case("diamond", basis={"tolerance": 1e-2}, kpoints={"grid": [3, 1, 1]}), threads=1)
        fastigapw.properties.density_of_states(loose, grid=4, tetrahedra=True, threads=1)
        run(case("example3", basis=box(50, 2, 64, 0.1, precision=1e-4)))
        run(case("hexagonal", basis=box(10, 3, 2, 0.8, layers=6)))
        run(case("example1", basis=box(10, 1, 8, extension="blend")))
    return calls


def kernel_call(name):
    """A function that calls the kernel for about a millisecond, its number of calls, and one to reset the buffers."""
    _, kernel, pristine = recorded_calls()[name]
    arguments = copied(pristine)

    def reset():
        for own, original in zip(arguments, pristine, strict=True):
            if isinstance(own, np.ndarray):
                own[...] = original

    start = time.perf_counter()
    kernel(*arguments)
    repeats = int(np.clip(1e-3 / (time.perf_counter() - start), 1, 20))

    def call():
        for _ in range(repeats):
            kernel(*arguments)

    return call, repeats, reset
