"""The coefficients of `fastigapw.accuracy.footprint`, and the expected rank in `fastigapw.solvers.schur`."""

import gc
import tracemalloc
from itertools import product
from unittest import mock

import numpy as np
from reference_cases import box, case, discretise, run
from scipy.optimize import nnls

from fastigapw.accuracy import footprint
from fastigapw.result import run_of
from fastigapw.solvers import schur
from perf.refit.fitting import changed, fit, quality, row, short, span, standard_errors, value_of
from perf.refit.measuring import cutoff, nucleus, sphere_basis

# _PER_GRID_POINT is held: grid points are nearly proportional to modes, so _PER_MODE takes up its error.
NAMES = ["_WORKING_COPIES", "_KEPT_MATRICES", "_WORKING_MATRICES", "_WORKING_FACTORS", "_PER_MODE", "_PER_ENTRY"]
NAMES += ["_PER_VALUE", "_PER_MODE_ON_FINE_GRID[2]", "_PER_MODE_ON_FINE_GRID[3]", "_MIXER_FIELDS"]


def jobs():
    """Each is ruled by another term."""
    plane, space, condensate = nucleus(1, dimension=2), nucleus(2), case("example3")
    several = {"kpoints": {"points": [[0.1 * n, 0.2, 0.3] for n in range(4)]}}
    for source, size in ((plane, 100), (space, 12), (condensate, 60), (case("example4"), 10)):
        yield source, {"method": "pw", "cutoff": size}
    yield nucleus(1, dimension=2, states=16), {"method": "pw", "cutoff": 40}
    yield nucleus(2, states=12), {"method": "pw", "cutoff": 8}
    for source, (degree, elements) in product((plane, condensate), ((1, 128), (4, 48))):
        yield source, box(5, degree, elements, 1.0)
    yield plane, box(40, 2, 8, 0.2)
    yield plane, box(30, 2, 8, 0.3)
    yield condensate, box(40, 2, 8, 0.2)
    yield space, box(3, 3, 10, 1.0)
    yield case("example4"), box(3, 2, 10, 1.0)
    for source, (reach, fill) in product((space, space | several), ((7, 0.45), (8, 0.35))):
        yield source, sphere_basis(source, reach, 5, fill)
    for name, lmax in (("helium-fcc", 10), ("lih", 5), ("diamond", 7)):
        yield case(name), sphere_basis(case(name), lmax=lmax)


def peak_of(source, basis):
    """With the arguments of `expected_bytes`."""
    source = {**source, "basis": {**basis, "precision": 1e-6}}
    run(source, threads=1)  # or imports and the loading of kernels would count
    gc.collect()
    tracemalloc.start()
    result = run(source, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    _, kpoints, states = result.eigenvalues.shape
    return peak, (run_of(result).model, run_of(result).solution.recipe, states, kpoints)


def footprint_rows():
    peaks, arguments = zip(*(peak_of(*job) for job in jobs()), strict=True)

    def shares(values):
        with changed(footprint, values):
            return np.array([footprint.expected_bytes(*own) for own in arguments]) / peaks

    # The estimate is linear in each coefficient, so the package's own function gives the columns.
    zeros = dict.fromkeys(NAMES, 0)
    rest = shares(zeros)
    columns = np.transpose([shares(zeros | {name: value_of(footprint, name)}) - rest for name in NAMES])
    factors = nnls(columns, 1 - rest)[0]
    fitted = rest + columns @ factors
    note = f"Traced peaks of {min(peaks) / 1e6:.0f} to {max(peaks) / 1e6:.0f} MB. {quality(1 / shares({}), 1 / fitted)}"
    for name, factor, error in zip(NAMES, factors, standard_errors(columns, fitted - 1), strict=True):
        value, *ends = value_of(footprint, name) * np.maximum([factor, factor - error, factor + error], 0)
        yield row(footprint, name, f"{short(value)} ({span(ends)})" if error < max(factor, 1) else "undetermined", note)
        note = "The same"


def rank_sample(source, basis):
    space = discretise({**source, "basis": basis}).space_at(np.zeros(len(source["cell"]["lattice"])))
    # The Lanczos basis sets the work and the peak, and the result holds only a part of it.
    with mock.patch.object(schur, "_new_directions", wraps=schur._new_directions) as spy:
        schur.low_rank_inverse(space, 1.0)
    rank = spy.call_args.args[0].shape[1]
    return rank, space.basis.model.cell.dimension, space.basis.wave_radius * space.basis.patches[0].reach


def rank_rows():
    plane, space, samples = nucleus(1, dimension=2), nucleus(1), []
    for reach in (2, 4, 6, 8):
        samples.append(rank_sample(plane, box(cutoff(plane, reach, 0.4), 3, 8, 0.4)))
        samples.append(rank_sample(space, box(cutoff(space, reach, 0.9), 3, 4, 0.9)))
        samples.append(rank_sample(space, sphere_basis(space, reach, 8, 0.45)))
    yield from fit(
        schur,
        ["_TRANSITION", "_RANK_DENSITY[2]", "_RANK_DENSITY[3]"],
        lambda dimension, extent: schur._RANK_DENSITY[dimension] * (extent + schur._TRANSITION) ** dimension,
        samples,
        "The Lanczos ranks of `low_rank_inverse` for boxes and spheres at k·R = 2 to 8",
    )


def rows():
    yield from footprint_rows()
    yield from rank_rows()
