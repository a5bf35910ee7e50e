"""What the long studies share: cubic and hexagonal crystals, and a table that resumes where it was stopped."""

import argparse
import json

from ase.build import bulk
from ase.units import Bohr

from perf.common import ROOT


def crystal(formula, structure, constant, *, volume=1.0, xc="pbe", smearing=0.005, **tables):
    """An input. `constant` is the lattice constant in Å, and `volume` a share of the volume there."""
    atoms = bulk(formula, structure, a=constant * volume ** (1 / 3))
    return {
        "cell": {"units": "bohr", "lattice": (atoms.cell.array / Bohr).tolist()},
        "atoms": [{"element": own.symbol, "fractional": own.scaled_position.tolist()} for own in atoms],
        "model": {"kind": "kohn-sham", "xc": xc, "smearing": smearing},
        **tables,
    }


def tabulate(study, description, crystals, measure):
    """Print a row for each crystal. `measure` returns its columns, the last of which says whether it holds."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", metavar="CRYSTAL", help=f"any of {', '.join(crystals)}; all by default")
    parser.add_argument("--afresh", action="store_true", help="measure again what an earlier call has stored")
    arguments, folder, misses = parser.parse_args(), ROOT / "build" / study, 0
    folder.mkdir(parents=True, exist_ok=True)
    for number, name in enumerate(arguments.names or crystals):
        path = folder / f"{name}.json"
        if arguments.afresh or not path.exists():
            path.write_text(json.dumps(measure(crystals[name])))
        row = {"Crystal": name, **json.loads(path.read_text())}
        if not number:
            print("| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        *columns, holds = row.values()
        print("| " + " | ".join([*map(str, columns), "yes" if holds else "NO"]) + " |", flush=True)
        misses += not holds
    return int(bool(misses))
