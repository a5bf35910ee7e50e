"""`fastigapw compile` compiles the kernels ahead of the first run, as for a container's image or a cluster.

Numba compiles a kernel for each combination of its arguments' types that it meets. So this solves some tiny problems,
which between them meet every combination that a run can.
"""

import argparse
import itertools
import logging
import warnings
from collections.abc import Iterator
from typing import Any

from fastigapw.commands.common import DONE, Commands, add_command
from fastigapw.errors import InputError, InputWarning

_ROUGH = {"tolerance": 0.1}
_CUBE = [[4, 0, 0], [0, 4, 0], [0, 0, 4]]


def declare(commands: Commands) -> None:
    add_command(commands, "compile", "compile every kernel ahead of the first run").set_defaults(handler=_compile)


def _crystal(height: float, **basis: Any) -> dict[str, Any]:
    """Return two atoms in a cube, on a real and a complex k-point. A `height` of ½ gives a centre of inversion."""
    return {
        "cell": {"lattice": _CUBE, "units": "bohr"},
        "atoms": [{"element": "Li", "fractional": [0, 0, 0]}, {"element": "H", "fractional": [0.5, 0.5, height]}],
        "model": {"xc": "pbe"},
        "basis": _ROUGH | basis,
        "kpoints": {"grid": [3, 1, 1]},
        "properties": {"forces": True},
    }


def _condensate(dimension: int, **basis: Any) -> dict[str, Any]:
    """Return a model problem with one nucleus, on a real and a complex k-point."""
    return {
        "cell": {"lattice": [row[:dimension] for row in _CUBE[:dimension]], "units": "bohr"},
        "atoms": [{"charge": 1, "position": [0] * dimension}],
        "model": {"kind": "gross-pitaevskii"},
        "basis": _ROUGH | basis,
        "kpoints": {"grid": [3, 1, 1][:dimension]},
    }


def _inputs() -> Iterator[dict[str, Any]]:
    """Yield problems with few waves, which go to LAPACK, and with many, for each kind of basis."""
    for height, cutoff in itertools.product((0.45, 0.5), (2.5, 4.5)):
        yield _crystal(height, cutoff=cutoff)
    yield _crystal(0.45, cutoff=4.5) | {"solver": {"name": "lobpcg"}}
    yield _crystal(0.45, condensation=False)
    for dimension, cutoff in ((2, 3), (2, 14), (3, 2)):
        yield _condensate(dimension, patch="box", cutoff=cutoff)
    yield _condensate(2, patch="box", extension="blend")
    yield _condensate(2, method="iga")


def _compile(_: argparse.Namespace) -> int:
    from fastigapw.driver import run
    from fastigapw.kernels.compiler import writable_cache_folder
    from fastigapw.properties import density_of_states

    if (folder := writable_cache_folder()) is None:
        raise InputError("compile: no folder for the kernels can be written to; name one in NUMBA_CACHE_DIR")
    progress, inputs = logging.getLogger("fastigapw.compile"), list(_inputs())
    logging.getLogger("fastigapw").setLevel(logging.WARNING)  # the problems' own steps are of no interest
    progress.setLevel(logging.INFO)
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        for number, source in enumerate(inputs, 1):
            progress.info("Compiling the kernels of problem %d of %d", number, len(inputs))
            result = run(source, threads=1)
            if number == 1:
                density_of_states(result, grid=2, tetrahedra=True, threads=1)
    print(f"The kernels are compiled, in {folder}")
    return DONE
