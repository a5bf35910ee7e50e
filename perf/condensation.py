"""Crystals from Li to Pb at the default tolerance, with the spheres condensed and then whole, on the same basis."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from ase.units import Hartree
from reference_cases import run

from perf.studies import crystal, study_parser, tabulate

WINDOW, BAND_LIMIT = 10 / Hartree, 1e-3 / Hartree
COMPRESSED = 0.7
STRUCTURES = {
    "Li": ("bcc", 3.44),
    "Be": ("hcp", 2.27),
    "C": ("diamond", 3.57),
    "LiF": ("rocksalt", 4.06),
    "Na": ("bcc", 4.2),
    "MgO": ("rocksalt", 4.25),
    "Al": ("fcc", 4.04),
    "Si": ("diamond", 5.47),
    "K": ("bcc", 5.28),
    "Ca": ("fcc", 5.53),
    "V": ("bcc", 3.0),
    "Fe": ("bcc", 2.76),
    "Cu": ("fcc", 3.63),
    "ZnS": ("zincblende", 5.45),
    "Sr": ("fcc", 6.02),
    "Mo": ("bcc", 3.16),
    "Ag": ("fcc", 4.15),
    "Ba": ("bcc", 5.03),
    "W": ("bcc", 3.19),
    "Au": ("fcc", 4.16),
    "Pb": ("fcc", 5.04),
}
CRYSTALS = {name: crystal(name, *own, kpoints={"grid": 3}) for name, own in STRUCTURES.items()}
CRYSTALS |= {
    f"{name}-compressed": crystal(name, *STRUCTURES[name], volume=COMPRESSED, kpoints={"grid": 3})
    for name in ("Li", "Na", "MgO", "Al", "Ca", "Fe", "Ba", "Pb")
}


def measure(source):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "condensed.h5"
        condensed = run(source, threads=1, output=path)
        atoms, estimate, basis = len(source["atoms"]), condensed.error_estimate, condensed.basis
        states = condensed.eigenvalues.shape[-1]
        while condensed.eigenvalues[..., -1].min() < condensed.fermi_level + WINDOW:
            states += 6
            source = {**source, "basis": basis, "solver": {"states": states}}
            condensed = run(source, threads=1, restart=path)
        whole = run({**source, "basis": {**basis, "condensation": False}}, threads=1, restart=path)
    energy = abs(condensed.energy - whole.energy) / atoms
    is_band = np.abs(whole.eigenvalues - whole.fermi_level) < WINDOW
    levels = np.abs(condensed.eigenvalues - whole.eigenvalues)
    return {
        "Estimate (Ha an atom)": f"{estimate:.1e}",
        "Energy differs by": f"{energy:.1e}",
        "Bands within 10 eV (meV)": f"{levels[is_band].max() * 1e3 * Hartree:.2f}",
        "All levels (meV)": f"{levels[whole.eigenvalues < whole.fermi_level + WINDOW].max() * 1e3 * Hartree:.2f}",
        "Holds": bool(energy <= estimate and levels[is_band].max() <= BAND_LIMIT),
    }


if __name__ == "__main__":
    sys.exit(tabulate("condensation", study_parser(__doc__).parse_args(), CRYSTALS, measure))
