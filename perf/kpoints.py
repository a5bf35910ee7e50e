"""`kpoint_error_estimate` against the error shown by a grid with over twice the steps, on the same basis."""

import sys

from reference_cases import run

from perf.studies import crystal, study_parser, tabulate

TOLERANCE = 1e-4
BASIS = {"tolerance": 3e-3}  # the sampling error hardly depends on it
METALS = {
    "Li": ("bcc", 3.44),
    "Be": ("hcp", 2.27),
    "Na": ("bcc", 4.2),
    "Mg": ("hcp", 3.19),
    "Al": ("fcc", 4.04),
    "Ca": ("fcc", 5.53),
    "V": ("bcc", 3.0),
    "Ni": ("fcc", 3.51),
    "Cu": ("fcc", 3.63),
    "Mo": ("bcc", 3.16),
    "Pd": ("fcc", 3.94),
    "Pb": ("fcc", 5.04),
}
INSULATORS = {
    "C": ("diamond", 3.57),
    "Si": ("diamond", 5.47),
    "LiF": ("rocksalt", 4.06),
    "MgO": ("rocksalt", 4.25),
    "BN": ("zincblende", 3.63),
    "LiH": ("rocksalt", 4.01),
}
CRYSTALS = {name: crystal(name, *own, smearing=0.003, basis=BASIS) for name, own in METALS.items()}
CRYSTALS |= {name: crystal(name, *own, smearing=0.001, basis=BASIS) for name, own in INSULATORS.items()}


def measure(source):
    chosen = run({**source, "kpoints": {"tolerance": TOLERANCE}}, threads=1).to_dict()
    grids = chosen["kpoint_grid"], [2 * steps + 1 for steps in chosen["kpoint_grid"]]
    fixed = {**source, "basis": {**chosen["basis"], "precision": 1e-3 * TOLERANCE}}
    own, dense = (run({**fixed, "kpoints": {"grid": grid}}, threads=1).energy for grid in grids)
    error, estimate = abs(own - dense) / len(source["atoms"]), chosen["kpoint_error_estimate"]
    return {
        "Grid": "×".join(map(str, grids[0])),
        "Dense grid": "×".join(map(str, grids[1])),
        "Estimate (Ha an atom)": f"{estimate:.1e}",
        "Error": f"{error:.1e}",
        "Covered": bool(error <= estimate <= TOLERANCE),
    }


if __name__ == "__main__":
    sys.exit(tabulate("kpoints", study_parser(__doc__).parse_args(), CRYSTALS, measure))
