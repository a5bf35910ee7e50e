"""`fastigapw run` solves an input, and `fastigapw example` lists or prints the inputs that come with the package."""

from __future__ import annotations

import argparse
import contextlib
import sys
from typing import TYPE_CHECKING

import fastigapw
from fastigapw.commands.common import DONE, Commands, add_command, add_input_arguments
from fastigapw.commands.signals import stopping_after_a_checkpoint
from fastigapw.errors import ConvergenceError, InputError, OutputError
from fastigapw.io.problems import warn
from fastigapw.runtime.mpi import launched_rank, launched_world

if TYPE_CHECKING:
    from fastigapw.settings import Job


def declare(commands: Commands) -> None:
    parser = add_command(commands, "run", "solve an input")
    add_input_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the summary")
    parser.add_argument("--output", metavar="RUN.h5", help="save the state after each SCF step and at the end")
    parser.add_argument("--restart", metavar="RUN.h5", help="start from a saved state of the same crystal")
    parser.add_argument(
        "--dry-run", action="store_true", help="print the structure, basis, k-points and memory; solve nothing"
    )
    parser.set_defaults(handler=_run, shares_work=True)

    parser = add_command(commands, "example", "list the shipped inputs, or print one")
    parser.add_argument(
        "name", metavar="NAME", nargs="?", help="the input to print, or the structure file moissanite.cif"
    )
    parser.set_defaults(handler=_example)


def _run(arguments: argparse.Namespace) -> int:
    """Solve the input and print its summary, even if the run does not converge or cannot be saved."""
    from fastigapw.io.summary import as_json, as_text, preview_as_text

    def show(text: str) -> None:
        if not launched_rank():
            print("\x1b[K" * (sys.stdout.isatty() and sys.stderr.isatty()) + text, flush=True)

    if arguments.dry_run:
        preview = _preview(arguments)
        show(as_json(preview) if arguments.json else preview_as_text(preview))
        return DONE
    render = as_json if arguments.json else as_text
    try:
        # A library that prints must not spoil the JSON.
        with stopping_after_a_checkpoint(arguments.output is not None), contextlib.redirect_stdout(sys.stderr):
            result = fastigapw.run(
                arguments.input,
                overrides=arguments.overrides,
                output=arguments.output,
                restart=arguments.restart,
                threads=arguments.threads,
                comm=launched_world(),
            )
    except (ConvergenceError, OutputError) as error:
        show(render(error.result.to_dict()))
        raise
    show(render(result.to_dict()))
    return DONE


def _preview(arguments: argparse.Namespace) -> dict[str, object]:
    """Return what `--dry-run` prints: the structure, the first basis and k-points, and the expected memory."""
    from fastigapw.accuracy.footprint import INTERPRETER_BYTES
    from fastigapw.driver import prepare
    from fastigapw.io.description import describe_structure
    from fastigapw.io.reading import read_job
    from fastigapw.result import basis_table
    from fastigapw.runtime.cores import thread_count
    from fastigapw.scf.spectrum import first_state_count

    job = read_job(arguments.input, arguments.overrides)
    _preview_files(job, arguments.output, arguments.restart)
    kpoints, plan = prepare(job, thread_count(arguments.threads), 1)
    return {
        "structure": describe_structure(job.model),
        "basis": basis_table(plan.recipe),
        "kpoints": kpoints.fractional.tolist(),
        "weights": kpoints.weights.tolist(),
        "chooses_kpoints": job.kpoints.tolerance is not None,
        "states": first_state_count(job),
        "expected_memory_bytes": round(plan.expected_bytes + INTERPRETER_BYTES),
    }


def _preview_files(job: Job, output: str | None, restart: str | None) -> None:
    """Warn if a real run would refuse the `output` or the `restart` file.

    A folder or a checkpoint may yet be made before that run, so a dry run refuses only to overwrite an input.
    """
    from fastigapw.driver import check_files
    from fastigapw.io.files import check_inputs_kept

    if output is not None:
        check_inputs_kept(output, "output", job.files)
    for files in ((output, None), (None, restart)):
        try:
            check_files(job, *files)
        except InputError as error:
            warn("--dry-run", f"a real run would be refused: {error}")


def _example(arguments: argparse.Namespace) -> int:
    from fastigapw.io.examples import example_names, example_text

    if arguments.name is not None:
        print(example_text(arguments.name), end="")
        return DONE
    for name in example_names():
        print(f"{name:<16}", example_text(name).partition("\n")[0].removeprefix("# "))
    return DONE
