"""The calculator's input: from ASE's atoms and keywords, in eV and Å, to a checked `Job` in atomic units."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.dft.kpoints import BandPath
from ase.units import Bohr, Hartree

from fastigapw.io.ase_kpts import kpoint_table
from fastigapw.io.boundaries import treatment
from fastigapw.io.input import load_job
from fastigapw.io.overrides import listed
from fastigapw.io.problems import nearest, refusal
from fastigapw.io.schema import KEYS
from fastigapw.io.structure import structure_tables
from fastigapw.io.values import flag, real
from fastigapw.model.model import AXES
from fastigapw.settings import Job

_MODEL_KEYWORDS = ("xc", "relativity", "nucleus")  # these go into the input's [model] table as they are
# For each keyword that can be checked without the atoms, the function that refuses a bad value.
_READERS = {key: KEYS["model"][key].read for key in (*_MODEL_KEYWORDS, "smearing", "dipole_correction")} | {
    "tolerance": KEYS["basis"]["tolerance"].read,
    "force_tolerance": KEYS["properties"]["force_tolerance"].read,
    "spinpol": flag,
    "charge": real(-1e5, 1e5),
}


def check_keywords(keywords: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
    """Refuse a keyword that is not among the `defaults`, or whose value is wrong whatever the atoms."""
    for key, value in keywords.items():
        if key not in defaults:
            guess = nearest(key, defaults)
            offer = f"did you mean {guess}?" if guess else f"IGAPW takes {', '.join(defaults)}"
            raise refusal(key, f"unknown keyword; {offer}")
        if key in _READERS and value is not None:
            _READERS[key](value, key)


def copy_value(value: Any) -> Any:
    """Return a copy that shares nothing with `value`. Views and generators, which cannot be copied, are read out."""
    if isinstance(value, Mapping):
        value = dict(value)
    elif hasattr(value, "kpts") and not isinstance(value, BandPath):  # such as ASE's KPoints
        value = np.array(value.kpts)
    elif isinstance(value, Iterable) and not isinstance(value, (Sequence, np.ndarray, BandPath)):
        value = list(value)
    return copy.deepcopy(value)


def make_job(atoms: Atoms, keywords: Mapping[str, Any], has_default_kpts: bool, wants_forces: bool) -> Job:
    """Return the Kohn-Sham job of these atoms. With `wants_forces` it asks for the stress too.

    If the user left `kpts` at its default, the input gets no k-grid, so that a crystal which needs one draws a warning.
    """
    is_shifted = "kpoints.shift" in str(keywords["overrides"])  # a shift needs a grid to move
    force_tolerance = keywords["force_tolerance"]
    source = {
        **structure_tables(atoms),
        "model": {"kind": "kohn-sham", "smearing": keywords["smearing"] / Hartree, "spin": keywords["spinpol"] or None}
        | {"electrons": _electrons(atoms, keywords["charge"]), "dipole_correction": _dipole_correction(atoms, keywords)}
        | {key: keywords[key] for key in _MODEL_KEYWORDS},
        "kpoints": {} if has_default_kpts and not is_shifted else kpoint_table(keywords["kpts"], atoms),
        "basis": {"tolerance": keywords["tolerance"] / Hartree},
        "properties": {"force_tolerance": force_tolerance and force_tolerance * Bohr / Hartree},
    }
    force_overrides = ["properties.forces=true", "properties.stress=true"] * wants_forces
    job = load_job(source, [*listed(keywords["overrides"]), *force_overrides])
    if job.wants_primitive:
        cause = "the calculator's results must belong to the atoms that it is given"
        raise refusal("cell.primitive", f"{cause}; give it the primitive cell, or use fastigapw.run")
    return job


def open_axes_notice(atoms: Atoms, job: Job) -> str:
    """Return the text that tells the user how the job treats the axes along which `atoms` is not periodic."""
    notice = treatment(atoms)
    if job.kpoints.points is None and np.max(np.array(job.kpoints.grid or (1, 1, 1))[~atoms.pbc]) == 1:
        notice += ", with one k-point"
    notice += f", and with {'no' if job.model.dipole_axis is None else 'a'} dipole correction"
    if not job.model.is_neutral:
        notice += "; a uniform background cancels its charge, so the energy depends on the vacuum"
    return notice


def _electrons(atoms: Atoms, charge: float) -> float | None:
    """Return the number of electrons in a charged cell, or None for a neutral one."""
    if charge >= (protons := int(atoms.numbers.sum())):
        raise refusal("charge", f"{charge:g} leaves none of the cell's {protons} electrons")
    return protons - charge if charge else None


def _dipole_correction(atoms: Atoms, keywords: Mapping[str, Any]) -> bool | str | None:
    """Return the input's `dipole_correction`. By default a neutral slab has it along its one open axis."""
    is_neutral = not keywords["charge"] and "model.electrons" not in str(keywords["overrides"])
    if keywords["dipole_correction"] in (None, True) and atoms.pbc.sum() == 2 and is_neutral:
        return AXES[int(atoms.pbc.argmin())]
    return keywords["dipole_correction"] or None
