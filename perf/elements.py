"""Every element as an fcc crystal at its ACWF volume, at the default tolerance and at one ten times tighter."""

import sys

from reference_cases import run

import fastigapw
from perf.acwf import read_reference
from perf.studies import study_parser, tabulate

MOST_STEPS, MOST_SECONDS = 25, 60


def measure(source):
    try:
        result, tight = run(source, threads=1), run({**source, "basis": {"tolerance": 1e-5}}, threads=1)
    except fastigapw.ConvergenceError as error:
        return {"SCF steps": str(error), "Seconds": "", "Estimate": "", "Change at 1e-5": "", "Holds": False}
    steps, seconds = result.to_dict()["iterations"]["scf"], result.timings["total"]
    change = abs(result.energy - tight.energy)
    return {
        "SCF steps": steps,
        "Seconds": f"{seconds:.1f}",
        "Estimate": f"{result.error_estimate:.1e}",
        "Change at 1e-5": f"{change:.1e}",
        "Holds": bool(steps <= MOST_STEPS and seconds <= MOST_SECONDS and change <= result.error_estimate),
    }


def main():
    parser = study_parser(__doc__)
    parser.add_argument("--reference", required=True, help="the ACWF file, for the volumes")
    parser.add_argument("--relativity", default="zora", choices=("none", "zora", "zora-dirac"))
    arguments = parser.parse_args()
    tables = {"kpoints": {"grid": 6}, "model": {"smearing": 0.005, "relativity": arguments.relativity}}
    crystals = {
        name.removesuffix("-FCC"): entry["source"] | tables
        for name, entry in read_reference(arguments.reference).items()
        if name.endswith("-FCC")
    }
    return tabulate(f"elements-{arguments.relativity}", arguments, crystals, measure)


if __name__ == "__main__":
    sys.exit(main())
