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
from fastigapw.model.elements import SYMBOLS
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
SAMPLE_SEED = 2024
_ROW_ENDS = (2, 10, 18, 36, 54, 86, 96)
_F_BLOCKS = (range(58, 72), range(90, 97))


def sample(names):
    """A seeded choice among the prototypes with up to four atoms: from every row and block, half of them oxides."""
    random, starts = np.random.default_rng(SAMPLE_SEED), (1, *(end + 1 for end in _ROW_ENDS))
    groups = [(range(1, 3), 1), (range(3, 5), 1), (range(5, 11), 2), (range(11, 13), 1), (range(13, 19), 2)]
    for start, end in zip(starts[3:6], _ROW_ENDS[3:6], strict=True):
        groups += [
            (range(start, start + 2), 1),
            (range(end - 15 + (end == 86), end - 5), 3),
            (range(end - 5, end + 1), 2),
        ]
    groups += [(range(87, 89), 1), (_F_BLOCKS[0], 4), (_F_BLOCKS[1], 3)]
    charges = [charge for group, count in groups for charge in sorted(random.choice(group, count, replace=False))]
    kinds = (("FCC", "BCC", "SC", "Diamond"), ("XO", "X2O", "XO2", "XO3"))
    chosen = [f"{SYMBOLS[charge]}-{random.choice(kinds[turn % 2])}" for turn, charge in enumerate(charges)]
    return [name for name in chosen if name in names]


def measure(entry, relativity, on_protocol_grid, threads):
    source, (volume, modulus, _) = entry["source"], entry["fit"]
    stiffness = volume * modulus / Hartree / len(source["atoms"])
    source = source | {"basis": {"tolerance": float(np.clip(BASIS_SHARE * stiffness, *BASIS_LIMITS))}}
    source["model"] = source["model"] | {"relativity": relativity}
    if stiffness < SOFT:
        source["basis"]["cutoff"] = SOFT_WAVE_NUMBER / Cell(np.array(source["cell"]["lattice"])).wave_number(1)
    # A metal with one atom needs nearly the protocol's grid, and is cheap on it. No metal is so soft.
    if not on_protocol_grid and (len(source["atoms"]) > 1 or stiffness < SOFT):
        source["kpoints"] = {"tolerance": float(np.clip(SAMPLING_SHARE * stiffness, *SAMPLING_LIMITS))}
    start = time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fastigapw.InputWarning)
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
    parser.add_argument(
        "--protocol-grid",
        action="store_true",
        help="for all crystals; by default only for metals with one atom",
    )
    parser.add_argument("--relativity", default="zora-dirac", choices=("zora", "zora-dirac"))
    parser.add_argument("--threads", type=int, default=1, help="for each process")
    arguments = parser.parse_args()
    reference = acwf.read_reference(arguments.reference)
    if unknown := set(arguments.names) - set(reference):
        sys.exit(f"{arguments.reference} has no {', '.join(sorted(unknown))}; names are like Au-FCC and Mg-XO")
    names = arguments.names or (reference if arguments.all else sample(reference))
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
