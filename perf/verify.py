"""Equations of state by the ACWF protocol, against the mean of FLEUR and WIEN2k. MPI ranks share the crystals."""

import sys
import time
import warnings
from functools import partial

import numpy as np
from ase.units import Bohr, Hartree

import fastigapw
from fastigapw.io.files import write_atomically
from fastigapw.model.cell import Cell
from perf import acwf
from perf.common import ROOT
from perf.periodic_table import draw
from perf.studies import markdown, measured, study_parser

# An error that changes by its own size over the range of volumes moves V0 by about itself over B0·V0. So each
# tolerance is this share of B0·V0 per atom, within limits in hartree.
BASIS_SHARE, BASIS_LIMITS = 4e-4, (1e-5, 1e-4)
SAMPLING_SHARE, SAMPLING_LIMITS = 5e-5, (3e-6, 3e-5)
# Below this B0·V0, in hartree, the fine ripples that PBE makes in a thin density show in B0.
# Waves up to this number, in 1/bohr, hold them.
SOFT, SOFT_WAVE_NUMBER = 0.015, 4.2
# A crystal is an insulator if it has this gap, in hartree, on a grid of this spacing. Only then does a k-tolerance
# stand in for the protocol's grid: a metal's error of sampling oscillates with the volume, and moves ν by up to 0.02.
INSULATOR_GAP, PROBE_SPACING = 0.01, 0.2
# Every row and block of the table. Most oxides are XO, whose metals are the cheapest on the protocol's grid.
SAMPLE = """
    H-FCC Li-X2O Be-X2O B-BCC Na-Diamond Si-XO2 Cl-X2O Ar-BCC Ca-XO Sc-BCC Ti-XO Cu-FCC Kr-BCC Zr-BCC In-XO
    I-BCC Ba-XO Pr-XO Sm-XO Gd-XO Yb-XO Hf-XO2 W-XO3 Os-BCC Au-FCC Po-XO At-BCC Ra-XO Th-XO2 Pa-FCC Pu-XO Am-FCC
"""


def is_insulator(source, threads):
    probe = source | {"kpoints": {"spacing": PROBE_SPACING}, "basis": {"tolerance": 1e-3}}
    return (fastigapw.run(probe, threads=threads).band_gap or 0) > INSULATOR_GAP


def measure(entry, relativity, on_protocol_grid, threads):
    source, (volume, modulus, _) = entry["source"], entry["fit"]
    stiffness = volume * modulus / Hartree / len(source["atoms"])
    source = source | {"basis": {"tolerance": float(np.clip(BASIS_SHARE * stiffness, *BASIS_LIMITS))}}
    source["model"] = source["model"] | {"relativity": relativity}
    if stiffness < SOFT:
        source["basis"]["cutoff"] = SOFT_WAVE_NUMBER / Cell(np.array(source["cell"]["lattice"])).wave_number(1)
    start = time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fastigapw.InputWarning)
            if not on_protocol_grid and is_insulator(source, threads):
                source["kpoints"] = {"tolerance": float(np.clip(SAMPLING_SHARE * stiffness, *SAMPLING_LIMITS))}
            curve = fastigapw.properties.equation_of_state(
                source, spread=acwf.SPREAD, points=acwf.VOLUMES, threads=threads
            )
    except (fastigapw.ConvergenceError, fastigapw.InputError) as error:
        return {"failure": str(error)}
    if not curve.converged:
        return {"failure": "the energy has no minimum between the volumes"}
    fit = [curve.volume * Bohr**3, curve.bulk_modulus * Hartree / Bohr**3, curve.bulk_modulus_derivative]
    return {"fit": fit, "seconds": time.perf_counter() - start, "curve": curve.to_dict()}


def row(name, own, entry):
    if "failure" in own:
        return dict.fromkeys(("Crystal", "k-grid", "V0 (%)", "B0 (%)", "B1 (%)", "ν", "ε"), "") | {
            "Crystal": name,
            "Seconds": own["failure"],
        }
    volume, modulus, slope = 100 * acwf.differences(own["fit"], entry["fit"])
    return {
        "Crystal": name,
        "k-grid": own["curve"]["kpoint_grid"][0],
        "V0 (%)": f"{volume:+.3f}",
        "B0 (%)": f"{modulus:+.2f}",
        "B1 (%)": f"{slope:+.1f}",
        "ν": f"{acwf.nu(own['fit'], entry['fit']):.3f}",
        "ε": f"{acwf.epsilon(own['fit'], entry['fit']):.3f}",
        "Seconds": f"{own['seconds']:.0f}",
    }


def main():
    parser = study_parser(__doc__)
    parser.add_argument("--reference", required=True, help="the ACWF file")
    parser.add_argument("--all", action="store_true", help="the whole set")
    parser.add_argument("--protocol-grid", action="store_true", help="for insulators too, not only for metals")
    parser.add_argument("--relativity", default="zora-dirac", choices=("zora", "zora-dirac"))
    parser.add_argument("--threads", type=int, default=1, help="for each process")
    arguments = parser.parse_args()
    reference = acwf.read_reference(arguments.reference)
    names = arguments.names or (reference if arguments.all else SAMPLE.split())
    if unknown := set(names) - set(reference):
        sys.exit(f"{arguments.reference} has no {', '.join(sorted(unknown))}; names are like Au-FCC and Mg-XO")
    folder = ROOT / "build" / f"verify-{arguments.relativity}{'-protocol' * arguments.protocol_grid}"
    solve = partial(
        measure, relativity=arguments.relativity, on_protocol_grid=arguments.protocol_grid, threads=arguments.threads
    )
    if not (results := measured(folder, {name: reference[name] for name in names}, solve, arguments.afresh)):
        return 0
    # A failure counts as the worst disagreement.
    nus = {
        name: acwf.nu(own["fit"], reference[name]["fit"]) if "fit" in own else np.inf for name, own in results.items()
    }
    values = np.array(list(nus.values()))
    summary = (
        f"{len(values)} crystals: median ν {np.median(values):.3f}, {(values <= acwf.EXCELLENT_NU).sum()} excellent, "
        f"largest {values.max():.3f}"
    )
    report = markdown([row(name, own, reference[name]) for name, own in results.items()]) + f"\n\n{summary}\n"
    write_atomically(folder / "table.md", report.encode(), "table")
    draw(nus, summary, folder / "periodic-table.png")
    print(f"{report}The table and a picture are in {folder}")
    return int(values.max() > acwf.GOOD_NU)


if __name__ == "__main__":
    sys.exit(main())
