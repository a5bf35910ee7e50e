"""`fastigapw run` and `fastigapw example`."""

from __future__ import annotations

import argparse
import contextlib
import sys
from typing import TYPE_CHECKING

import fastigapw
from fastigapw.commands.common import DONE, add_command, add_input_arguments
from fastigapw.errors import ConvergenceError

if TYPE_CHECKING:
    from fastigapw.commands.common import Commands


def declare(commands: Commands) -> None:
    _declare_run(commands)
    _declare_example(commands)


def _declare_run(commands: Commands) -> None:
    parser = add_command(commands, "run", "solve an input")
    add_input_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the summary")
    parser.set_defaults(handler=_run)


def _run(arguments: argparse.Namespace) -> int:
    from fastigapw.io.summary import as_json, as_text

    render = as_json if arguments.json else as_text
    try:
        with contextlib.redirect_stdout(sys.stderr):  # a library that prints must not spoil the JSON
            result = fastigapw.run(arguments.input, overrides=arguments.overrides)
    except ConvergenceError as error:
        print(render(error.result.to_dict()), flush=True)
        raise
    print(render(result.to_dict()))
    return DONE


def _declare_example(commands: Commands) -> None:
    parser = add_command(commands, "example", "list the shipped inputs, or print one")
    parser.add_argument("name", metavar="NAME", nargs="?", help="the input to print")
    parser.set_defaults(handler=_example)


def _example(arguments: argparse.Namespace) -> int:
    from fastigapw.io.examples import example_names, example_text

    if arguments.name is not None:
        print(example_text(arguments.name), end="")
        return DONE
    for name in example_names():
        print(f"{name:<16}", example_text(name).partition("\n")[0].removeprefix("# "))
    return DONE
