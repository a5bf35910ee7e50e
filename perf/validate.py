"""Every reference case against its independent value, as the Markdown tables of docs/validation.md."""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
from reference_cases import CASES, EXPECTED, case, free_atom, model_error, run

from fastigapw.atoms.atom import solve_atom
from fastigapw.model.elements import NUMBERS

PLANE = ("example1", "example2", "example3", "square-coulomb", "bloch-pair", "hexagonal")
MODELS = {**dict.fromkeys(PLANE, (1e-3, 1e-5, 1e-7)), "example4": (1e-4, 1e-6), "cubic-z14": (1e-5,)}
ALSO_TIGHT = ("helium-sc", "helium-fcc", "lih", "lithium", "diamond")


def model_rows():
    yield "Case", "Tolerance", "Error", "Estimate", "Reference's uncertainty", "Unknowns"
    for name, tolerances in MODELS.items():
        for tolerance in tolerances:
            result, uncertainty = run(case(name, basis={"tolerance": tolerance})), CASES[name]["uncertainty"]
            error, estimate = model_error(name, result), result.error_estimate
            cells = (name, f"{tolerance:.0e}", f"{error:.1e}", f"{estimate:.1e}", f"{uncertainty:.0e}")
            yield (*cells, result.to_dict()["unknowns"]["total"], error - uncertainty <= estimate <= tolerance)


def crystal_rows():
    yield "Case", "Tolerance", "Energy", "Reference", "Estimate per atom", "Levels at Γ", "SCF steps"
    for name, reference in CASES.items():
        for tolerance in () if name in MODELS else (1e-4, 1e-5)[: 1 + (name in ALSO_TIGHT)]:
            source = case(name, basis={"tolerance": tolerance})
            result = run(source)
            misses = [
                abs(np.subtract(*result.eigenvalues[0, 0, [int(n) - 1 for n in levels.split("-")]]) - value)
                for levels, value in reference.get("gamma_differences", {}).items()
            ]
            allowed = len(source["atoms"]) * result.error_estimate + reference["uncertainty"]
            yield (
                name,
                f"{tolerance:.0e}",
                f"{result.energy:.6f}",
                f"{reference['energy']} ± {reference['uncertainty']:.0e}",
                f"{result.error_estimate:.1e}",
                f"{max(misses):.0e}" if misses else "",
                result.to_dict()["iterations"]["scf"],
                abs(result.energy - reference["energy"]) <= allowed and max(misses, default=0) <= 5e-4,
            )


def atom_rows():
    yield "Atom", "Functional", "Reference", "Radial solver's error", "Error in a large cell"
    for xc, table in (("lda-vwn", "atoms"), ("pbe", "atoms_pbe")):
        for symbol, energy in EXPECTED[table].items():
            if symbol != "source":
                radial = solve_atom(float(NUMBERS[symbol]), xc).energy - energy
                boxed = run(free_atom(symbol, xc)).energy - energy if symbol in ("He", "Ne", "Ar") else None
                holds = abs(radial) <= 1e-6 and abs(boxed or 0) <= 5e-5
                yield symbol, xc, energy, f"{radial:.0e}", "" if boxed is None else f"{boxed:.0e}", holds


def nist_rows(path):
    """`path` is a JSON file whose `atoms` map each symbol to a table with its `lda` total."""
    yield "Atoms", "Largest difference from NIST"
    table = json.loads(Path(path).read_text())["atoms"]
    misses = [abs(solve_atom(float(NUMBERS[name]), "lda-vwn").energy - own["lda"]) for name, own in table.items()]
    yield len(misses), f"{max(misses):.1e}", max(misses) <= 2e-6


TABLES = {"models": model_rows, "crystals": crystal_rows, "atoms": atom_rows}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)}; all by default")
    parser.add_argument("--nist", metavar="FILE", help="check every free atom against this file too")
    arguments, failures = parser.parse_args(), 0
    tables = [TABLES[name]() for name in arguments.tables or TABLES]
    for rows in tables + ([nist_rows(arguments.nist)] if arguments.nist else []):
        header = (*next(rows), "Holds")
        print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
        for *cells, holds in rows:
            print(f"| {' | '.join(map(str, cells))} | {'yes' if holds else 'NO'} |", flush=True)
            failures += not holds
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
