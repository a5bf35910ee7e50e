"""Magnetic metals against WIEN2k and from poor starts, and atoms with spin against NIST. It resumes from build/."""

import sys

import numpy as np
from ase.units import Bohr
from magnetic_cases import METALS, NIST_ATOMS, metal, nickel_oxide, polarised_atom, with_spin
from reference_cases import run

import fastigapw
from perf.studies import study_parser, tabulate

# The ACWF protocol's smearing, on grids that settle V0 to about 0.05%.
SMEARING, SPACING = 0.00225, 0.085
MOMENT, VOLUME, MODULUS, ATOM = 0.02, 0.3, 5.0, 3e-5  # the differences allowed, in μB, %, % and hartree


def measure_metal(name):
    source = metal(name, model={"smearing": SMEARING}, kpoints={"spacing": SPACING})
    known, atoms, result = METALS[name], len(source["atoms"]), run(source, threads=1)
    curve = fastigapw.properties.equation_of_state(result, threads=1)
    volume = 100 * (curve.volume * Bohr**3 / atoms / known.volume - 1)
    modulus = 100 * (curve.bulk_modulus_gpa / known.modulus - 1)
    moment = result.magnetic_moment / atoms or result.magnetic_moments[0]
    is_close = abs(volume) <= VOLUME and abs(modulus) <= MODULUS and abs(moment - (known.moment or moment)) <= MOMENT
    return {
        "k-grid": "×".join(map(str, curve.kpoint_grid)),
        "SCF steps": result.to_dict()["iterations"]["scf"],
        "μB an atom": f"{moment:.3f}",
        "Reference": known.moment or "",
        "V0 (%)": f"{volume:+.2f}",
        "B0 (%)": f"{modulus:+.1f}",
        "Holds": bool(is_close),
    }


def measure_atom(symbol):
    result = run(polarised_atom(symbol), threads=1)
    error = result.energy - NIST_ATOMS[symbol][0]
    return {"μB": f"{result.magnetic_moment:.4f}", "Energy less NIST's": f"{error:+.1e}", "Holds": abs(error) <= ATOM}


def measure_start(name):
    """On a coarse grid: the steps from a start far too small and one far too large, and the estimate."""
    signs, grid = np.resize([1, -1] if name in ("Cr", "NiO") else 1, 2), {"grid": 2 if name == "NiO" else 6}

    def solved(size, tolerance):
        source = nickel_oxide() if name == "NiO" else metal(name)
        moments = np.append(size * signs, [0, 0])[: len(source["atoms"])]
        return run(with_spin(source, moments, kpoints=grid, basis={"tolerance": tolerance}), threads=1)

    small, large, tight = solved(0.2, 1e-4), solved(5, 1e-4), solved(2, 1e-5)
    error, estimate = max(
        ((abs(own.energy - tight.energy) / len(own.magnetic_moments), own.error_estimate) for own in (small, large)),
        key=lambda pair: pair[0] / pair[1],
    )
    return {
        "Steps from 0.2 μB": small.to_dict()["iterations"]["scf"],
        "From 5 μB": large.to_dict()["iterations"]["scf"],
        "Change at 1e-5": f"{error:.1e}",
        "Estimate": f"{estimate:.1e}",
        "Holds": bool(error <= estimate),
    }


STUDIES = {
    "atoms": (NIST_ATOMS, measure_atom),
    "metals": (METALS, measure_metal),
    "starts": ((*METALS, "NiO"), measure_start),
}


def main():
    arguments, misses = study_parser(__doc__).parse_args(), 0
    asked = set(arguments.names)
    if unknown := asked - {name for names, _ in STUDIES.values() for name in names}:
        sys.exit(f"no crystal is called {', '.join(sorted(unknown))}")
    for study, (names, measure) in STUDIES.items():
        arguments.names = [name for name in names if name in asked or not asked]
        if arguments.names:
            misses += tabulate(f"magnetic-{study}", arguments, {name: name for name in names}, measure)
    return int(bool(misses))


if __name__ == "__main__":
    sys.exit(main())
