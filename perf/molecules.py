"""The error estimate on hydrides and molecules, against runs a hundred times tighter."""

import sys

from ase import Atoms
from ase.build import bulk, molecule
from ase.spacegroup import crystal
from reference_cases import run

from perf.studies import source_of, study_parser, tabulate
from perf.workloads import real_crystal

TOLERANCE, VACUUM = 1e-4, 2.5  # Å on each side, which is enough for the error of a basis


def cases():
    names = ("H2", "H2O", "NH3", "CH4", "HF", "HCl", "SiH4", "CO", "C2H2")
    sources = {name: source_of(molecule(name, vacuum=VACUUM)) for name in names}
    radical = source_of(Atoms("OH", [(0, 0, 0), (0, 0, 0.98)]), VACUUM, spin=True, moment=1, smearing=0.005)
    rutile = crystal("MgH", [(0, 0, 0), (0.304, 0.304, 0)], spacegroup=136, cellpar=[4.517, 4.517, 3.021, 90, 90, 90])
    return sources | {
        "OH": radical,
        "Mg(OH)2": real_crystal("brucite") | {"kpoints": {"grid": 2}},
        "MgH2": source_of(rutile, grid=3),
        "PdH": source_of(bulk("PdH", "rocksalt", a=4.09), grid=6, smearing=0.005, relativity="zora"),
    }


def measure(source):
    usual, tight = (run(source | {"basis": {"tolerance": own}}) for own in (TOLERANCE, TOLERANCE / 100))
    error = (usual.energy - tight.energy) / len(source["atoms"])
    return {
        "Error": f"{error:.1e}",
        "Estimate": f"{usual.error_estimate:.1e}",
        "Seconds": f"{usual.timings['total']:.0f}",
        "Covered": bool(abs(error) <= usual.error_estimate),
    }


if __name__ == "__main__":
    sys.exit(tabulate("molecules", study_parser(__doc__).parse_args(), cases(), measure))
