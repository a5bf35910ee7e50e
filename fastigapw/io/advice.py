"""Warnings about input that runs but may not mean what its author thinks. Each is a key and a cause."""

from collections.abc import Iterator

import numpy as np

from fastigapw.bases import PATCHES
from fastigapw.io.schema import KEYS, Tables
from fastigapw.model.elements import BOHR, CLOSED_SHELLS, SYMBOLS, contact_radius, symbol_of
from fastigapw.model.model import Model
from fastigapw.model.vacuum import LEAST_VACUUM, vacuum_widths
from fastigapw.settings import Job

Note = tuple[str, str]

_FIXING_KEYS = {
    "iga-pw": {"cutoff", "degree", "elements", "half_width"},
    "pw": {"cutoff"},
    "iga": {"degree", "elements"},
}
# Distances over the sum of two contact radii. Bonds lie between 0.77 (N₂) and 1.3, and Å read as bohr halves them.
_TOO_CLOSE = 0.7
_UNBOUND = 1.6
_MAGNETIC = range(24, 29)  # Cr to Ni
_KRYPTON = 36
_SAMPLED_ATOMS = 64
_LONG_CELL = 30.0  # bohr; at Γ, silicon in such a cube is within about 5e-4 Ha an atom of its limit


def drop_unused(tables: Tables, kind: str, method: str) -> list[Note]:
    """Remove the keys that this run would ignore, and say why."""
    notes = []

    def drop(name: str, key: str, reason: str) -> None:
        if tables[name].pop(key, None) is not None:
            notes.append((f"{name}.{key}", f"is not used {reason}"))

    for name in ("model", "kpoints", "basis", "scf"):
        for key in list(tables[name]):
            if kind not in KEYS[name][key].kinds:
                drop(name, key, f"by the {kind} model")
            elif method not in KEYS[name][key].methods:
                drop(name, key, f"by the {method} method")
    basis = tables["basis"]
    if "grid" not in tables["kpoints"]:
        drop("kpoints", "shift", "without kpoints.grid")
    if basis.get("extension") not in ("blend", "masked"):
        drop("basis", "fft_grid", 'unless basis.extension is "blend" or "masked"')
    if patch := basis.get("patch"):
        for key in (key for keys in PATCHES.values() for key in keys if key not in PATCHES[patch]):
            drop("basis", key, f"by {patch} patches")
    if "knots" in basis:
        for key in ("elements", "layers", "grading"):
            drop("basis", key, "together with basis.knots")
    if _FIXING_KEYS[method] <= basis.keys():
        drop("basis", "tolerance", "when the basis is given in full; basis.estimate = true estimates its error")
    return notes


def physical_doubts(model: Model, given_in_bohr: bool) -> Iterator[Note]:
    """Where a model with electrons is likely to differ from the material that its author has in mind."""
    if not model.has_electrons:
        return
    odd, no_spin = model.electrons % 2 != 0, "the run is spin-unpolarised"
    no_spin += "; for spin, set model.spin = true (spinpol=True in ASE)" * (model.kind == "kohn-sham")
    if odd and model.spins == 1:
        yield "model.electrons", f"{model.electrons:g} in a cell is odd or fractional, but {no_spin}"
    if model.kind != "kohn-sham":
        return
    charges = sorted(set(model.charges.tolist()))
    if (heavy := [z for z in charges if z > _KRYPTON]) and not model.physics.is_relativistic:
        cause = "heavy enough for relativity to matter, but the run is non-relativistic"
        yield "atoms", f'{_names(heavy)}: {cause}; set model.relativity = "zora" (relativity="zora" in ASE)'
    if not all(z in SYMBOLS for z in charges):
        return
    ratios, distances, partners = _closest_contacts(model)
    first = int(ratios.argmin())
    if ratios[first] < _TOO_CLOSE:
        pair = f"{_names([model.charges[first]])} and {_names([model.charges[partners[first]]])}"
        cause = f"{pair} are only {distances[first]:.3g} bohr ({distances[first] * BOHR:.3g} Å) apart"
        if given_in_bohr:
            yield "cell.units", f'{cause}; was Å taken for bohr? If so, set cell.units = "angstrom"'
        else:
            yield "atoms", f"{cause}, far closer than in any usual bond; check the structure and its units"
    lone = {z for z, ratio in zip(model.charges.tolist(), ratios, strict=False) if ratio > _UNBOUND}
    open_shells = [z for z in charges if z in _MAGNETIC or (z in lone and z not in CLOSED_SHELLS)]
    if open_shells and not odd and model.spins == 1:
        yield "atoms", f"{_names(open_shells)}: an open shell is likely, but {no_spin}"


def sampling_doubts(job: Job) -> Iterator[Note]:
    """Γ alone serves only along axes that are long or that cross a vacuum."""
    model, cell = job.model, job.model.cell
    if model.kind != "kohn-sham" or job.kpoints.grid or job.kpoints.points or job.kpoints.tolerance:
        return
    lengths = np.linalg.norm(cell.reduced, axis=1)
    short = lengths[(lengths < _LONG_CELL) & (vacuum_widths(model, cell.reduced_reciprocal) < LEAST_VACUUM)]
    if len(short):
        cause = f"none were given, so Γ alone is used, but this crystal repeats every {short.min():.3g} bohr"
        fix = "give kpoints.grid or kpoints.tolerance, or kpts in ASE (a grid of 1 keeps Γ)"
        yield "kpoints", f"{cause} and needs more k-points; the error estimate does not cover this; {fix}"


def _names(charges: list[float]) -> str:
    return ", ".join(map(symbol_of, charges))


def _closest_contacts(model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each of the first atoms: its least distance over summed radii, that distance and the other atom."""
    radii = np.array([contact_radius(int(z)) for z in model.charges])
    sample = np.arange(min(len(radii), _SAMPLED_ATOMS))
    distances = model.cell.distances(model.positions, _SAMPLED_ATOMS)
    ratios = distances / (radii[sample, None] + radii)
    partners = ratios.argmin(axis=1)
    return ratios[sample, partners], distances[sample, partners], partners
