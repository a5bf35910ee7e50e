"""What the subcommands share."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    Commands = argparse._SubParsersAction[argparse.ArgumentParser]

DONE, BAD_INPUT, NOT_CONVERGED = 0, 2, 3


def add_command(commands: Commands, name: str, summary: str) -> argparse.ArgumentParser:
    return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)


def add_input_arguments(parser: argparse.ArgumentParser, metavar: str = "INPUT") -> None:
    parser.add_argument(
        "input", metavar=metavar, help="a TOML input (`fastigapw example` prints some) or a structure file"
    )
    parser.add_argument(
        "--set",
        dest="overrides",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override one key, such as basis.cutoff=30; may be repeated",
    )
    parser.add_argument("--threads", type=int, metavar="N", help="the most threads to use")
