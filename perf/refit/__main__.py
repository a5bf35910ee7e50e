"""Measure the package's fitted constants again, and print them beside the values in use as Markdown tables."""

import argparse
import warnings

from fastigapw import InputWarning
from perf.refit import baselines, boxes, memory, scf, spheres

GROUPS = {"spheres": spheres, "boxes": boxes, "baselines": baselines, "memory": memory, "scf": scf}


def main():
    parser = argparse.ArgumentParser(prog="python -m perf.refit", description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(GROUPS)}; all by default")
    names = parser.parse_args().groups or GROUPS
    if unknown := [name for name in names if name not in GROUPS]:
        parser.error(f"unknown group {unknown[0]}; the groups are {', '.join(GROUPS)}")
    warnings.simplefilter("ignore", InputWarning)  # about odd numbers of electrons
    for name in names:
        print(f"\n## {name}\n\n| Constant | In use | Refitted | On what |\n|---|---|---|---|")
        for row in GROUPS[name].rows():
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
