"""Rattled and strained crystals: the errors of forces and stress, against runs a hundred times tighter."""

import sys

import numpy as np
from rattled_cases import rattled
from reference_cases import run

from fastigapw.model.elements import GIGAPASCALS
from perf.common import ROOT
from perf.studies import measured, study_parser, tabulate

COUNT, MOST_FORCE, MOST_GIGAPASCALS = 30, 5e-4, 0.3


def solved(seed, tolerance):
    return run(rattled(seed, properties={"forces": True, "stress": True}, basis={"tolerance": tolerance}), threads=1)


def tight_values(seed):
    table = solved(seed, 1e-6).to_dict()
    return table["forces"], table["stress"]


def measure(seed):
    ((forces, stresses),) = measured(ROOT / "build" / "forces-tight", {str(seed): seed}, tight_values).values()
    result = solved(seed, 1e-4)
    force, stress = np.abs(result.forces - forces).max(), np.abs(result.stress - stresses).max()
    is_covered = force <= result.force_error_estimate and stress <= result.stress_error_estimate
    return {
        "Formula": result.structure["formula"],
        "Force error": f"{force:.1e}",
        "Its estimate": f"{result.force_error_estimate:.1e}",
        "Stress error (GPa)": f"{stress * GIGAPASCALS:.3f}",
        "Its estimate (GPa)": f"{result.stress_error_estimate * GIGAPASCALS:.3f}",
        "Sum of forces": f"{np.abs(result.forces.sum(axis=0)).max():.0e}",
        "Holds": bool(is_covered and force <= MOST_FORCE and stress * GIGAPASCALS <= MOST_GIGAPASCALS),
    }


if __name__ == "__main__":
    sys.exit(tabulate("forces", study_parser(__doc__).parse_args(), {str(n): n for n in range(COUNT)}, measure))
