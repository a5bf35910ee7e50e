"""The key `cell.primitive`: turning a job into that of its primitive cell.

The input describes the cell as given, apart from `kpoints.grid` and its shift. So what it gives for each atom is kept,
and what it gives for the whole cell is scaled. The new job's `source` is an ordinary input of the primitive cell.
"""

import math
from dataclasses import replace

import numpy as np

from fastigapw.arrays import Indices, Reals
from fastigapw.io.geometry import given_positions
from fastigapw.io.input import build_job, placed_at
from fastigapw.io.moments import as_vectors
from fastigapw.io.problems import refusal
from fastigapw.io.schema import Tables, read_tables
from fastigapw.model.freedom import free_projector, held_axes
from fastigapw.model.model import AXES
from fastigapw.model.primitive import chosen_lattice, crossed_axes
from fastigapw.model.symmetry import find_primitive
from fastigapw.model.vacuum import open_axes
from fastigapw.settings import PER_PATCH, Job

_KEY = "cell.primitive"
# The keys whose values belong to the cell as given, and have no equal in a smaller one.
_TIED_TO_THE_CELL = (("kpoints", "points"), ("basis", "centres"), ("basis", "fft_grid"), ("basis", "penalty"))


def primitive_job(job: Job) -> Job:
    """Return the job of the primitive cell, or the job itself if its cell is primitive."""
    model = job.model
    if model.kind != "kohn-sham":
        raise refusal(_KEY, f"is for the kohn-sham model, and not for {model.kind}")
    if not model.has_known_symmetry:
        raise refusal(_KEY, "cannot be used with an added potential, which may not repeat as the atoms do")
    found = find_primitive(model, _atom_settings(job))
    if found is None:
        raise refusal(_KEY, "spglib cannot find the symmetry of this structure; leave the key out")
    if len(found.firsts) == len(model.charges):
        return job
    _refuse_tied_keys(job)
    open_ones = _open_axes(job)
    for axis in np.intersect1d(open_ones, crossed_axes(model.cell, found.model.cell)):
        cause = f"the structure repeats across its open axis {AXES[axis]}, which a smaller cell would not keep"
        raise refusal(_KEY, f"{cause}; give one slab or molecule along that axis, or leave the key out")
    tables = _primitive_tables(job, chosen_lattice(model.cell, found.model.cell, open_ones), found.firsts)
    # The tables of a run without spin have lost their moments.
    pairs = zip(tables["atoms"], found.firsts, strict=True)
    moments = tuple(atom.get("moment", job.given_moments[number]) for atom, number in pairs)
    return replace(build_job(tables), files=job.files, periodic=job.periodic, given_moments=moments)


def _atom_settings(job: Job) -> Reals:
    """Return a row for each atom with its constraints, its own basis settings and the moment that the input gave it.

    A run without spin ignores those moments, but a relaxation hands them on.
    """
    lattice, atoms = job.model.cell.lattice, job.source["atoms"]
    free = [free_projector(lattice, atom.get("fixed", False), atom.get("fixed_fractional", False)) for atom in atoms]
    # Any empty boxes come after the atoms' patches.
    basis = [job.source["basis"][key][: len(atoms)] for key in _per_atom_keys(job)]
    return np.column_stack([np.reshape(free, (-1, 9)), as_vectors(job.given_moments), *map(_ranks, basis)])


def _ranks(values: list[float]) -> Indices:
    """Number the distinct values, so that tiny ones, such as errors, differ as clearly as large ones."""
    return np.unique(values, return_inverse=True)[1]


def _per_atom_keys(job: Job) -> list[str]:
    """Return the keys of `[basis]` that the input gives as a list with an entry for each patch."""
    basis = job.source.get("basis", {}) if job.basis.method == "iga-pw" else {}
    return [key for key in PER_PATCH if isinstance(basis.get(key), list)]


def _refuse_tied_keys(job: Job) -> None:
    along_axes = [("basis", "elements")] * (job.basis.method == "iga")
    for name, key in (*_TIED_TO_THE_CELL, *along_axes):
        if key in job.source.get(name, {}):
            raise refusal(f"{name}.{key}", f"belongs to the cell as given, which {_KEY} replaces; keep one of the two")


def _open_axes(job: Job) -> Indices:
    """Return the axes that cross a vacuum, as that of a dipole correction does, or that a file marks as open."""
    return np.union1d(open_axes(job.model), np.flatnonzero(np.logical_not(job.periodic or True)))


def _primitive_tables(job: Job, lattice: Reals, firsts: Indices) -> Tables:
    """Return the input of the cell with this `lattice`, which holds the atoms `firsts`."""
    tables, copies = read_tables(job.source), len(job.model.charges) // len(firsts)
    atoms, positions = tables["atoms"], given_positions(tables)
    # Once any atom has a moment the others start at 0, and that must hold even if that atom is left out.
    unset = {"moment": 0.0} if any("moment" in atom for atom in atoms) else {}
    tables["cell"]["lattice"] = lattice.tolist()
    tables["atoms"] = [unset | placed_at(atoms[number], positions[number]) for number in firsts]
    for number, atom in zip(firsts, tables["atoms"], strict=True):
        if "fixed_fractional" in atom:
            atom["fixed_fractional"] = _fixed_in(lattice, job, number)
    for key in _per_atom_keys(job):
        tables["basis"][key] = [tables["basis"][key][number] for number in firsts]
    for key in tables["model"].keys() & {"electrons", "moment"}:
        tables["model"][key] /= copies
    if "states" in tables["solver"]:
        tables["solver"]["states"] = math.ceil(tables["solver"]["states"] / copies)
    if "cutoff" in tables["basis"]:  # its unit is 2π over the cell's length, and K_max must stay as it is
        tables["basis"]["cutoff"] /= copies ** (1 / 3)
    return tables


def _fixed_in(lattice: Reals, job: Job, number: int) -> list[bool]:
    """Return the fractional coordinates of another `lattice` that hold an atom as its `fixed_fractional` does."""
    free = free_projector(job.model.cell.lattice, False, job.source["atoms"][number]["fixed_fractional"])
    if (flags := held_axes(free, lattice)) is None:
        cause = f"its free directions are not lattice vectors of the cell that {_KEY} gives"
        raise refusal(f"atoms[{number}].fixed_fractional", f"{cause}; use atoms[{number}].fixed, which is Cartesian")
    return [bool(flag) for flag in flags]
