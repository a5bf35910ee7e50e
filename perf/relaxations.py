"""Relaxed crystals, silicon's phonons at Γ, and constant-energy dynamics. It resumes from build/."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from ase import units
from ase.build import bulk
from ase.md.velocitydistribution import MaxwellBoltzmannDistribution, Stationary
from ase.md.verlet import VelocityVerlet
from ase.spacegroup import crystal

import fastigapw
from fastigapw.calculator import IGAPW
from perf.studies import study_parser, tabulate

# Å³ of the primitive cell: the means of FLEUR and WIEN2k in Bosoni et al., Nat. Rev. Phys. 6, 45 (2024).
ACWF_VOLUMES = {"Si": 40.9150, "MgO": 19.2490}
TERAHERTZ = np.sqrt(units._e / units._amu) * 1e10 / (2e12 * np.pi)  # from the root of eV/Å²/amu


def row(what, value, limit):
    return {"Measure": what, "Value": f"{value:.2g}", "Allowed": limit, "Holds": bool(abs(value) <= limit)}


def relaxed(atoms, *overrides):
    """The relaxation, and the seconds of each step."""
    with tempfile.TemporaryDirectory() as folder:
        atoms.write(path := Path(folder) / "start.traj")
        clock = [time.process_time()]
        found = fastigapw.relax(
            path, overrides=overrides, cell=True, threads=1, callback=lambda _: clock.append(time.process_time())
        )
    print(f"{atoms.get_chemical_formula()}: seconds {np.round(np.diff(clock), 1)}", file=sys.stderr)
    return found


def from_two_starts(starts, grid):
    ends = [relaxed(atoms, f"kpoints.grid={grid}").atoms for atoms in starts]
    first, second = (np.vstack([own.cell, own.positions - own.positions.mean(axis=0)]) for own in ends)
    lengths = ", ".join(f"{own:.4f}" for own in ends[0].cell.lengths()[1:])
    return row(f"Å between two ends; a, c = {lengths}", np.abs(first - second).max(), 0.002)


def rutile():
    shapes = ((4.58, 2.95, 0.300), (4.70, 3.01, 0.310))
    starts = [
        crystal(["Ti", "O"], [(0, 0, 0), (u, u, 0)], spacegroup=136, cellpar=[a, a, c, 90, 90, 90])
        for a, c, u in shapes
    ]
    return from_two_starts(starts, [2, 2, 4])


def zinc_oxide():
    shapes = ((3.24, 5.20, 0.385), (3.33, 5.36, 0.372))
    return from_two_starts([bulk("ZnO", "wurtzite", a=a, c=c, u=u) for a, c, u in shapes], [4, 4, 2])


def volume(formula, structure, edge):
    found = relaxed(
        bulk(formula, structure, a=edge), "model.relativity=zora", "kpoints.grid=10", "model.smearing=0.00225"
    )
    return row("% from the ACWF volume", 100 * (found.atoms.get_volume() / ACWF_VOLUMES[formula] - 1), 0.1)


def _silicon_at_gamma():
    atoms = bulk("Si", a=5.47)
    atoms.calc, start = IGAPW(kpts={"size": (4, 4, 4), "gamma": True}, threads=1), atoms.positions.copy()

    def displaced(moves):
        atoms.positions = start + moves
        return atoms.get_forces().ravel(), atoms.get_potential_energy(force_consistent=True)

    return displaced, atoms.get_masses()[0]


def optical_phonon(step=0.01):
    displaced, mass = _silicon_at_gamma()
    mode = np.array([[1, 0, 0], [-1, 0, 0]]) / np.sqrt(2)
    (_, middle), (pull, high), (push, low) = (displaced(own * mode) for own in (0, step, -step))
    by_forces, by_energies = (push - pull) @ mode.ravel() / (2 * step), (high + low - 2 * middle) / step**2
    frequency = TERAHERTZ * np.sqrt(by_forces / mass)
    return row(
        f"% between forces and energies, at {frequency:.2f} THz", 100 * (np.sqrt(by_forces / by_energies) - 1), 0.2
    )


def acoustic_phonons(step=0.01):
    displaced, mass = _silicon_at_gamma()
    hessian = np.array([displaced(-own)[0] - displaced(own)[0] for own in step * np.eye(6).reshape(6, 2, 3)]) / (
        2 * step
    )
    lowest = np.sort(np.abs(np.linalg.eigvals(hessian)))[2]
    return row("THz, with no sum rule", TERAHERTZ * np.sqrt(lowest / mass), 0.05)


def dynamics(steps=200):
    """The velocities are of 2000 K, half of which goes into the bonds. At Γ alone this cell is unstable."""
    atoms = bulk("Si", a=5.40, cubic=True)
    MaxwellBoltzmannDistribution(atoms, temperature_K=2000, force_temp=True, rng=np.random.default_rng(0))
    Stationary(atoms)
    atoms.calc, totals, heat = IGAPW(xc="lda", kpts=[(0.5, 0.5, 0.5)], threads=1), [], []
    for _ in VelocityVerlet(atoms, units.fs).irun(steps):
        totals.append(
            (atoms.get_potential_energy(force_consistent=True) + atoms.get_kinetic_energy())
            / units.Hartree
            / len(atoms)
        )
        heat.append(atoms.get_temperature())
        print(f"{len(totals)}: {totals[-1] - totals[0]:+.2e} Ha an atom, {heat[-1]:.0f} K", file=sys.stderr)
    drift = steps * np.polyfit(np.arange(len(totals)), totals, 1)[0]
    return row(f"Ha an atom of drift at {np.mean(heat):.0f} K, within a range of {np.ptp(totals):.1e}", drift, 1e-5)


STUDIES = {
    "rutile": rutile,
    "ZnO": zinc_oxide,
    "Si": lambda: volume("Si", "diamond", 5.40),
    "MgO": lambda: volume("MgO", "rocksalt", 4.30),
    "Si-optical": optical_phonon,
    "Si-acoustic": acoustic_phonons,
    "Si-dynamics": dynamics,
}

if __name__ == "__main__":
    sys.exit(tabulate("relaxations", study_parser(__doc__).parse_args(), STUDIES, lambda study: study()))
