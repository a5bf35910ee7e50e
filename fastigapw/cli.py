"""The `fastigapw` command. Results go to stdout, and everything else to stderr."""

import argparse
import contextlib
import gc
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import NoReturn

import fastigapw
from fastigapw.commands import compile, paper, properties, relax, solve
from fastigapw.commands.common import BAD_INPUT, DONE, NOT_CONVERGED
from fastigapw.commands.signals import Stopped
from fastigapw.commands.streams import check_stdout, guarded_streams
from fastigapw.errors import ConvergenceError, InputError, InputWarning
from fastigapw.io.problems import one_line
from fastigapw.runtime.mpi import launched_rank

INTERRUPTED, BROKEN_PIPE = 130, 141  # the exit statuses by which a shell reports SIGINT and SIGPIPE
_CLEAR_LINE = "\x1b[K"  # the terminal's code that erases the rest of a line of progress


def start() -> NoReturn:
    """Run the command as a process of its own, and exit with its status.

    Garbage is seldom collected, since doing so while Numba loads, and at exit, would add a fifth to the time.
    """
    gc.set_threshold(300_000)
    status = main()
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    try:
        with guarded_streams():
            return _dispatch(argv)
    except BrokenPipeError:
        return BROKEN_PIPE


def _dispatch(argv: Sequence[str] | None) -> int:
    """Parse and run the command, and turn each expected failure into one line on stderr and an exit status."""
    try:
        return _run_command(_parser().parse_args(argv))
    except InputError as error:
        _print_message("error", error)
        return BAD_INPUT
    except MemoryError as error:
        _print_message("error", f"out of memory; ask for a smaller basis or fewer k-points. {error}")
        return BAD_INPUT
    except ConvergenceError as error:
        _print_message("not converged", error)
        return NOT_CONVERGED
    except KeyboardInterrupt as error:
        _print_message("stopped", "interrupted")
        return 128 + error.args[0] if isinstance(error, Stopped) else INTERRUPTED


def _run_command(arguments: argparse.Namespace) -> int:
    """Call the subcommand's handler. Under MPI, only rank 0 runs a command that does not share its work."""
    shares_work = getattr(arguments, "shares_work", False) and not getattr(arguments, "dry_run", False)
    if (rank := launched_rank()) and not shares_work:
        print(f"rank {rank}: this command is not shared among ranks, so it is left to rank 0", file=sys.stderr)
        return DONE
    if not rank and not getattr(arguments, "checks_stdout", False):  # a command that may not print checks for itself
        check_stdout()
    with _reporting():
        return int(arguments.handler(arguments))


class _Parser(argparse.ArgumentParser):
    """An argument parser that reports a mistake in one line, without the usage."""

    def error(self, message: str) -> NoReturn:
        _print_message("error", f"{message}; see `{self.prog} --help`")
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
    for module in (solve, relax, properties, paper, compile):
        module.declare(commands)
    return parser


def _print_message(level: str, message: object) -> None:
    """Print `level: message` as one line on stderr, on rank 0 only."""
    if not launched_rank():
        print(f"{_CLEAR_LINE * sys.stderr.isatty()}{level}: {one_line(message)}", file=sys.stderr)


class _ProgressHandler(logging.Handler):
    """Prints log records on stderr. On a terminal the DEBUG records also show, each replacing the last."""

    def emit(self, record: logging.LogRecord) -> None:
        is_terminal = sys.stderr.isatty()
        if launched_rank() or (record.levelno < logging.INFO and not is_terminal):
            return
        end = "\n" if record.levelno >= logging.INFO else "\r"
        print(_CLEAR_LINE * is_terminal + record.getMessage(), end=end, file=sys.stderr, flush=True)

    def close(self) -> None:
        if sys.stderr.isatty():
            print(_CLEAR_LINE, end="", file=sys.stderr, flush=True)
        super().close()


@contextlib.contextmanager
def _reporting() -> Iterator[None]:
    """Send the package's progress and all warnings to stderr, one line each."""
    logger, handler = logging.getLogger("fastigapw"), _ProgressHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = lambda message, *_, **__: _print_message("warning", message)
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        handler.close()
