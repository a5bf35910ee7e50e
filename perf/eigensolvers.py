"""Whole runs with each eigensolver named, which show the size of pencil up to which LAPACK is the quicker."""

import sys
from functools import partial

from reference_cases import run

from perf.common import best_times
from perf.studies import crystal, study_parser, tabulate

CRYSTALS = {
    name: crystal(name, *own, kpoints={"grid": 4})
    for name, own in {
        "Al": ("fcc", 4.04),
        "Cu": ("fcc", 3.63),
        "Au": ("fcc", 4.16),
        "C": ("diamond", 3.57),
        "Si": ("diamond", 5.47),
        "MgO": ("rocksalt", 4.25),
        "ZnS": ("zincblende", 5.45),
    }.items()
}
SLACK = 1.15  # timing noise


def measure(source):
    sources = [{**source, "solver": solver} for solver in ({"name": "lapack"}, {"name": "lobpcg"}, {})]
    waves = run(source, threads=1).to_dict()["unknowns"]["plane_waves"]
    dense, iterated, chosen = best_times(*(partial(run, own, threads=1) for own in sources), rounds=2)
    return {
        "Waves": waves,
        "`lapack` (s)": f"{dense:.2f}",
        "`lobpcg` (s)": f"{iterated:.2f}",
        "As chosen (s)": f"{chosen:.2f}",
        "The quicker is chosen": chosen <= SLACK * min(dense, iterated),
    }


if __name__ == "__main__":
    sys.exit(tabulate("eigensolvers", study_parser(__doc__).parse_args(), CRYSTALS, measure))
