"""`fastigapw bands`, `dos` and the other properties. Each takes an input to solve, or a checkpoint."""

from __future__ import annotations

import argparse
import contextlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import fastigapw
from fastigapw.commands.common import DONE, add_command, add_input_arguments
from fastigapw.errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from fastigapw.commands.common import Commands
    from fastigapw.result import Result

Option = tuple[str, type, str]

_FIELD: list[Option] = [
    ("field", str, "density (the default), magnetisation, state, potential, external, hartree, ..."),
    ("state", int, "which state, from 0"),
    ("kpoint", int, "its k-point, from 0"),
    ("spin", int, "0 for up or 1 for down; by default both"),
]
_PROJECTED: Option = ("projected", bool, "give the weights on each atom and l")
# For each command: its function in fastigapw.properties, its summary, and that function's keywords.
_COMMANDS: dict[str, tuple[str, str, list[Option]]] = {
    "bands": (
        "band_structure",
        "band structure at fixed density",
        [
            ("path", str, "such as GXWL,KG; ASE's standard path by default"),
            ("points", int, "k-points along the path"),
            ("bands", int, "bands, cores included"),
            _PROJECTED,
        ],
    ),
    "dos": (
        "density_of_states",
        "density of states",
        [
            ("width", float, "Gaussian broadening in hartree"),
            ("grid", int, "a finer k-grid: one size, or one an axis"),
            _PROJECTED,
            ("tetrahedra", bool, "interpolate between the k-points in place of broadening"),
        ],
    ),
    "line": (
        "line_profile",
        "a field along a line",
        [*_FIELD, ("start", float, "fractional"), ("end", float, "fractional"), ("points", int, "points on the line")],
    ),
    "slice": (
        "plane_slice",
        "a field over a plane",
        [
            *_FIELD,
            ("centre", float, "fractional"),
            ("first", float, "one edge, fractional"),
            ("second", float, "the other edge, fractional"),
            ("points", int, "points along an edge"),
        ],
    ),
    "planar": (
        "planar_average",
        "planar average of the potential and the density, and the work function",
        [("axis", str, "a, b or c; by default the one that crosses the vacuum"), ("points", int, "number of planes")],
    ),
    "cube": ("write_cube", "a field as a Gaussian cube file", [*_FIELD, ("spacing", float, "of the grid, in bohr")]),
    "eos": (
        "equation_of_state",
        "equation of state: volume, bulk modulus and its derivative",
        [("spread", float, "relative range of volumes each way"), ("points", int, "number of volumes")],
    ),
}
_LISTS = ("grid", "start", "end", "centre", "first", "second")
_THREADED = ("bands", "dos", "eos")


def declare(commands: Commands) -> None:
    for name, (_, summary, options) in _COMMANDS.items():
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
        parser.set_defaults(handler=_compute, command=name, plot=None)


def _is_checkpoint(arguments: argparse.Namespace) -> bool:
    from fastigapw.io.restore import SIGNATURE

    is_checkpoint = Path(arguments.input).suffix.lower() in (".h5", ".hdf5")
    with contextlib.suppress(OSError, ValueError), open(arguments.input, "rb") as file:
        is_checkpoint = is_checkpoint or file.read(len(SIGNATURE)) == SIGNATURE
    return is_checkpoint


def _result(arguments: argparse.Namespace) -> Result:
    if not _is_checkpoint(arguments):
        return fastigapw.run(arguments.input, overrides=arguments.overrides, threads=arguments.threads)
    if arguments.overrides:
        raise InputError("--set: a checkpoint cannot be changed; give it to `fastigapw run --restart` instead")
    return fastigapw.load(arguments.input)


def _compute(arguments: argparse.Namespace) -> int:
    from fastigapw import properties
    from fastigapw.io.figures import check_picture
    from fastigapw.io.files import check_writable, write_atomically
    from fastigapw.io.summary import as_json

    if arguments.data is not None:
        check_writable(arguments.data, "data", (arguments.input,))
    if arguments.plot is not None:
        check_picture(arguments.plot)
    name, _, options = _COMMANDS[arguments.command]
    function: Callable[..., Any] = getattr(properties, name)
    keywords = {option: value for option, _, _ in options if (value := getattr(arguments, option)) is not None}
    if len(keywords.get("grid", ())) == 1:
        keywords["grid"] = keywords["grid"][0]
    if arguments.command in _THREADED:
        keywords["threads"] = arguments.threads
    with contextlib.redirect_stdout(sys.stderr):
        if arguments.command == "eos" and not _is_checkpoint(arguments):  # it chooses a basis that suits all volumes
            result, keywords["overrides"] = arguments.input, arguments.overrides
        else:
            result = _result(arguments)
        if arguments.command == "cube":
            function(result, arguments.data, **keywords)
            return DONE
        found = function(result, **keywords)

    table = found.to_dict()
    if arguments.data is not None:
        write_atomically(arguments.data, as_json(table).encode() + b"\n", "data")
    elif arguments.plot is None or arguments.command == "eos":
        print(as_json(table), flush=True)
    if arguments.plot is not None:
        found.plot(arguments.plot, Path(arguments.input).stem)
    if not table.get("converged", True):
        raise ConvergenceError("the energy has no minimum in this range; start nearer to it or raise --spread", None)
    return DONE
