"""`fastigapw bands`, `dos` and the other commands that compute a property from an input or from a checkpoint."""

from __future__ import annotations

import argparse
import contextlib
import importlib
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import fastigapw
from fastigapw.commands.common import DONE, Commands, add_command, add_input_arguments
from fastigapw.commands.streams import check_stdout
from fastigapw.errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from fastigapw.result import Result
    from fastigapw.settings import Job

Option = tuple[str, type, str]  # a flag's name, the type of its value, and its help


class _Command(NamedTuple):
    """A subcommand, described by names so that nothing numerical is imported until it runs.

    `function` computes the property from a result. `check` takes the job instead, and refuses what it can before
    anything is solved. Both are in `module` of fastigapw.properties, and both take the `options` as keywords.
    """

    module: str
    function: str
    check: str
    summary: str
    options: list[Option]


_FIELD: list[Option] = [
    ("field", str, "density (the default), magnetisation, state, potential, external, hartree, ..."),
    ("state", int, "which state, from 0"),
    ("kpoint", int, "its k-point, from 0"),
    ("spin", int, "0 for up or 1 for down; by default both"),
]
_PROJECTED: Option = ("projected", bool, "give the weights on each atom and l")
_RANGE: list[Option] = [
    ("emin", float, "the lowest energy, in hartree from the Fermi level"),
    ("emax", float, "the highest energy, in hartree from the Fermi level; by default 0.37, which is 10 eV"),
]
_COMMANDS = {
    "bands": _Command(
        "bands",
        "band_structure",
        "check_bands",
        "band structure at fixed density",
        [
            ("path", str, "such as GXWL,KG; ASE's standard path by default"),
            ("points", int, "k-points along the path"),
            ("bands", int, "bands, cores included; by default all that come below --emax"),
            _PROJECTED,
            *_RANGE,
        ],
    ),
    "dos": _Command(
        "dos",
        "density_of_states",
        "check_dos",
        "density of states",
        [
            ("width", float, "Gaussian broadening in hartree"),
            ("grid", int, "a finer k-grid: one size, or one an axis"),
            _PROJECTED,
            ("tetrahedra", bool, "interpolate between the k-points in place of broadening"),
            *_RANGE,
        ],
    ),
    "line": _Command(
        "samples",
        "line_profile",
        "check_line",
        "a field along a line",
        [*_FIELD, ("start", float, "fractional"), ("end", float, "fractional"), ("points", int, "points on the line")],
    ),
    "slice": _Command(
        "samples",
        "plane_slice",
        "check_plane",
        "a field over a plane",
        [
            *_FIELD,
            ("centre", float, "fractional"),
            ("first", float, "one edge, fractional"),
            ("second", float, "the other edge, fractional"),
            ("points", int, "points along an edge"),
        ],
    ),
    "planar": _Command(
        "planar",
        "planar_average",
        "check_planar",
        "planar average of the potential and the density, and the work function",
        [("axis", str, "a, b or c; by default across the vacuum"), ("points", int, "number of planes")],
    ),
    "cube": _Command(
        "cube",
        "write_cube",
        "check_cube",
        "a field as a Gaussian cube file",
        [*_FIELD, ("spacing", float, "of the grid, in bohr")],
    ),
    "eos": _Command(
        "eos",
        "fit_volumes",
        "check_volumes",
        "equation of state: volume, bulk modulus and its derivative",
        [("spread", float, "relative range of volumes each way"), ("points", int, "number of volumes")],
    ),
}
_LISTS = ("grid", "start", "end", "centre", "first", "second")  # the options that take several numbers
_THREADED_COMMANDS = ("bands", "dos", "eos")  # their functions take `threads`


def declare(commands: Commands) -> None:
    for name, (*_, summary, options) in _COMMANDS.items():
        parser = add_command(commands, name, summary)
        add_input_arguments(parser, "INPUT|RUN.h5")
        if name == "cube":
            parser.add_argument("data", metavar="OUT.cube", help="the file to write")
        else:
            parser.add_argument("--data", metavar="OUT.json", help="write the data here; by default to stdout")
            parser.add_argument("--plot", metavar="OUT.png", help="draw a picture (png, pdf or svg)")
        for option, kind, text in options:
            if kind is bool:
                parser.add_argument(f"--{option}", action="store_true", help=text)
            else:
                parser.add_argument(f"--{option}", type=kind, nargs="+" if option in _LISTS else None, help=text)
        parser.set_defaults(handler=_run_command, command=name, plot=None, checks_stdout=True)


def _read_input(arguments: argparse.Namespace) -> tuple[Job, Result | None, tuple[str, ...]]:
    """Return the job, its result if the input is a checkpoint, and the paths of the files that were read."""
    from fastigapw.driver import is_checkpoint
    from fastigapw.io.reading import read_job
    from fastigapw.result import run_of

    if not is_checkpoint(arguments.input):
        job = read_job(arguments.input, arguments.overrides)
        return job, None, job.files
    if arguments.overrides:
        raise InputError("--set: a checkpoint cannot be changed; give it to `fastigapw run --restart` instead")
    result = fastigapw.load(arguments.input)
    return run_of(result).job, result, run_of(result).inputs


def _compute_property(arguments: argparse.Namespace) -> Any:
    """Check the options and the output files, solve the input unless it is a checkpoint, and return the property."""
    from fastigapw.driver import checked, solve_job, with_warnings
    from fastigapw.io.figures import picture_format
    from fastigapw.io.files import check_outputs
    from fastigapw.runtime.cores import thread_count
    from fastigapw.runtime.mpi import Ranks
    from fastigapw.runtime.parallel import working_team

    name, threads = arguments.command, thread_count(arguments.threads)
    command, (job, result, inputs) = _COMMANDS[name], _read_input(arguments)
    check_outputs({"cube" if name == "cube" else "data": arguments.data, "plot": arguments.plot}, inputs)
    if arguments.plot is not None:
        picture_format(arguments.plot)
    keywords = {key: value for key, _, _ in command.options if (value := getattr(arguments, key)) is not None}
    if len(keywords.get("grid", ())) == 1:
        keywords["grid"] = keywords["grid"][0]
    module = importlib.import_module(f"fastigapw.properties.{command.module}")
    getattr(module, command.check)(job, **keywords)

    # An equation of state solves its input itself, on a basis that suits all the volumes.
    source = result or (job if name == "eos" else with_warnings(checked(solve_job(job, None, threads))))
    function = getattr(module, command.function)
    if name in _THREADED_COMMANDS:
        return function(source, threads=threads, **keywords)
    with working_team(threads, 1, math.inf, Ranks()):  # only BLAS has threads to limit here
        return function(source, *[arguments.data] * (name == "cube"), **keywords)


def _run_command(arguments: argparse.Namespace) -> int:
    """Compute the property, and write, plot or print it as the flags ask."""
    from fastigapw.io.files import write_atomically
    from fastigapw.io.summary import as_json

    prints_json = arguments.data is None and (arguments.plot is None or arguments.command == "eos")
    if prints_json:
        check_stdout()
    with contextlib.redirect_stdout(sys.stderr):
        data = _compute_property(arguments)
    if arguments.command == "cube":
        return DONE
    table = data.to_dict()
    if arguments.data is not None:
        write_atomically(arguments.data, as_json(table).encode() + b"\n", "data")
    if arguments.plot is not None:
        data.plot(arguments.plot, Path(arguments.input).stem)
    if prints_json:
        print(as_json(table), flush=True)
    if not table.get("converged", True):
        raise ConvergenceError("the energy has no minimum in this range; start nearer to it or raise --spread", None)
    return DONE
