"""Supercells and slabs: what must hold whatever their size, their thickness or their vacuum."""

import sys
from functools import partial

import numpy as np
from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc100, fcc111
from ase.units import Hartree
from reference_cases import run

from fastigapw.properties import planar_average
from perf.studies import source_of, study_parser, tabulate
from perf.workloads import real_crystal

# The energies of the first release, with their estimates for each atom.
RELEASED = {
    "mgo": (-275.337748, 3e-5),
    "copper": (-1640.421685, 4.5e-5),
    "iron": (-1263.616737, 5.5e-5),
    "gaas": (-4160.344748, 5.8e-5),
    "graphene": (-76.175496, 3.4e-5),
    "slab": (-1211.789961, 2.4e-5),
}
SILICON = bulk("Si", a=5.47, cubic=True)


def per_atom(result):
    return result.energy / len(result.structure["symbols"])


def steps(result):
    return result.to_dict()["iterations"]["scf"]


def released(name):
    result, (energy, estimate) = run(real_crystal(name)), RELEASED[name]
    miss, allowed = per_atom(result) - energy / len(result.structure["symbols"]), estimate + result.error_estimate
    return f"{miss:.1e} Ha an atom from the first release; the estimates add to {allowed:.1e}", abs(miss) <= allowed


def folding():
    large, small = run(real_crystal("si64")), run(source_of(SILICON, grid=2))
    miss = per_atom(large) - per_atom(small)
    return f"{miss:.1e} Ha an atom from 8 atoms on 2³", abs(miss) < 1e-6


def vacancy():
    atoms = SILICON.repeat(2)[1:]
    atoms.rattle(0.03, seed=0)
    result = run(source_of(atoms) | {"properties": {"forces": True}})
    largest, drift = np.abs(result.forces).max(), np.abs(result.forces.mean(axis=0)).max()
    text = f"{steps(result)} steps; forces up to {largest:.1e}, estimate {result.force_error_estimate:.1e}"
    return f"{text}, mean {drift:.0e}; {result.timings['total']:.0f} s", drift < result.force_error_estimate


def metal_slab(atoms, **model):
    result = run(source_of(atoms, grid=[8, 8, 1], smearing=0.005, **model))
    work = planar_average(result).work_function * Hartree
    return f"{steps(result)} steps; work function {work:.2f} eV", steps(result) <= 15


def covered_aluminium():
    atoms = fcc111("Al", (1, 1, 3), a=4.04)
    add_adsorbate(atoms, "O", 0.7, "fcc")
    return atoms


def polar(atoms, **model):
    sources = (source_of(atoms, own, [4, 4, 1], smearing=0.005, **model) for own in (5, 10))
    near, far = (run(own | {"model": own["model"] | {"dipole_correction": True}}) for own in sources)
    lower, upper = np.array(planar_average(far).work_functions) * Hartree
    change = per_atom(far) - per_atom(near)
    return f"{change:.1e} Ha an atom from 10 to 20 Å; work functions {lower:.2f} and {upper:.2f} eV", abs(change) < 1e-5


def checks():
    sheet = Atoms("LiF", [(0, 0, 0), (1.4, 1.4, 0.6)], cell=[2.8, 2.8, 0], pbc=(True, True, False))
    return {name: partial(released, name) for name in RELEASED} | {
        "Al(111), 5 layers": partial(metal_slab, fcc111("Al", (1, 1, 5), a=4.04, vacuum=6)),
        "Al(111), 11 layers": partial(metal_slab, fcc111("Al", (1, 1, 11), a=4.04, vacuum=6)),
        "Cu(100), 7 layers": partial(metal_slab, fcc100("Cu", (1, 1, 7), a=3.63, vacuum=6), relativity="zora"),
        "O on Al(111)": partial(polar, covered_aluminium()),
        "Buckled LiF": partial(polar, sheet),
        "si64": folding,
        "Si63, rattled": vacancy,
    }


def measure(check):
    text, holds = check()
    return {"Measured": text, "Holds": bool(holds)}


if __name__ == "__main__":
    sys.exit(tabulate("large-cells", study_parser(__doc__).parse_args(), checks(), measure))
