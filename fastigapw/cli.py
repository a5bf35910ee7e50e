"""The `fastigapw` command. Results go to stdout, and everything else to stderr.

A subcommand is a function in `_COMMANDS` that declares its arguments and its handler. Handlers import
what they need themselves, so that `--help` starts at once.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NoReturn

import fastigapw
from fastigapw.errors import ConvergenceError, InputError, InputWarning
from fastigapw.io.problems import one_line

if TYPE_CHECKING:
    Commands = argparse._SubParsersAction[argparse.ArgumentParser]

DONE, BAD_INPUT, NOT_CONVERGED = 0, 2, 3
INTERRUPTED, BROKEN_PIPE = 130, 141  # as a shell reports SIGINT and SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = _dispatch(argv)
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes stdout again as it exits, and would report the same error there.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    return status


def _dispatch(argv: Sequence[str] | None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        with _reporting():
            return int(arguments.handler(arguments))
    except InputError as error:
        _say("error", error)
        return BAD_INPUT
    except MemoryError as error:
        _say("error", f"out of memory; ask for a smaller basis or fewer k-points. {error}")
        return BAD_INPUT
    except ConvergenceError as error:
        _say("not converged", error)
        return NOT_CONVERGED
    except KeyboardInterrupt:
        _say("stopped", "interrupted")
        return INTERRUPTED


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say("error", f"{message}; see `{self.prog} --help`")
        raise SystemExit(BAD_INPUT)


def _parser() -> argparse.ArgumentParser:
    # Abbreviated flags would stop working as soon as a new flag began the same way.
    parser: argparse.ArgumentParser = _Parser(
        prog="fastigapw",
        description="Periodic, full-potential electronic structure with B-spline patches and plane waves.",
        epilog="Exit status: 0 done, 2 bad input, 3 not converged.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"fastigapw {fastigapw.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for declare in _COMMANDS:
        declare(commands)
    return parser


def _command(commands: Commands, name: str, summary: str) -> argparse.ArgumentParser:
    return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)


def _say(level: str, message: object) -> None:
    print(f"{level}: {one_line(message)}", file=sys.stderr)


@contextlib.contextmanager
def _reporting() -> Iterator[None]:
    """Send the package's progress and all warnings to stderr, one line each."""
    logger, handler = logging.getLogger("fastigapw"), logging.StreamHandler(sys.stderr)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _add_input_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT.toml", help="the input file; `fastigapw example` prints some")
    parser.add_argument(
        "--set",
        dest="overrides",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override one key, such as basis.cutoff=30; may be repeated",
    )


def _declare_run(commands: Commands) -> None:
    parser = _command(commands, "run", "solve an input")
    _add_input_arguments(parser)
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
    parser = _command(commands, "example", "list the shipped inputs, or print one")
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


_COMMANDS = (_declare_run, _declare_example)
