"""Conversion of a structure file or an ASE `Atoms` to the `cell` and `atoms` tables of an input."""

from __future__ import annotations

import io
import os
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fastigapw.errors import InputError
from fastigapw.io import extras
from fastigapw.io.boundaries import check_vacuum, treatment
from fastigapw.io.digits import FileText
from fastigapw.io.formats.lines import UNIT, check_count
from fastigapw.io.formats.recognition import format_name
from fastigapw.io.geometry import build_geometry, check_occupancy, convert_to_bohr
from fastigapw.io.problems import refusal, warn
from fastigapw.io.schema import MAX_ATOMS, Tables, read_tables
from fastigapw.io.text import MIB, decode, read_bytes

if TYPE_CHECKING:
    from ase import Atoms

MAX_STRUCTURE_BYTES = 16 * MIB

_MAX_LINES, _MAX_LINE_LENGTH = 600_000, MIB  # 16 MiB of coordinates have fewer lines than this
_PDB_ATOM = re.compile(r"^(?:ATOM|HETATM)", re.M)
_INTO_A_BOX = "to put it in a box, call atoms.center(vacuum=4) in ASE"


@dataclass(frozen=True, eq=False)
class StructureFile:
    """The contents of a structure file.

    `tables` are `cell` and `atoms`, in bohr, and messages about the file begin with `key`. `files` are the files that
    were read for it, and `file_text` is None if it is binary.
    """

    key: str
    tables: Tables
    periodic: tuple[bool, ...]
    charge: float
    fixed_moment: float | None
    files: tuple[str, ...]
    file_text: FileText | None


def structure_tables(atoms: Atoms, key: str = "atoms") -> Tables:
    """Return the `cell` and `atoms` tables of an input, in Å. Messages about the structure begin with `key`."""
    tables = _geometry_and_moments(atoms, atoms.arrays.get("initial_magmoms"), key)
    tables["cell"] = {"units": "angstrom", "lattice": atoms.cell.array.tolist()}
    for table, position in zip(tables["atoms"], atoms.positions.tolist(), strict=True):
        table["position"] = position
    if atoms.get_initial_charges().any():
        cause = "its initial charges are ignored: the cell is neutral unless model.electrons is given (charge in ASE)"
        warn(key, cause)
    return tables


def _geometry_and_moments(atoms: Atoms, moments: Any, key: str) -> Tables:
    """Return the checked `cell` and `atoms` tables in bohr, with the atoms' `moments` unless those are None."""
    _check_crystal(atoms, key)
    nuclei = zip(atoms.get_chemical_symbols(), atoms.positions.tolist(), strict=True)
    raw: Tables = {
        "cell": {"units": "angstrom", "lattice": atoms.cell.array},
        "atoms": [{"element": symbol, "position": position} for symbol, position in nuclei],
    }
    if moments is not None:
        raw["atoms"] = [atom | {"moment": moment} for atom, moment in zip(raw["atoms"], moments, strict=True)]
    try:
        tables = read_tables(raw)
    except InputError as error:
        raise refusal(key, str(error)) from None
    convert_to_bohr(tables)
    build_geometry(tables, key)
    return {"cell": tables["cell"], "atoms": tables["atoms"]}


def read_structure(path: str, data: bytes | None = None) -> StructureFile:
    """Read the last structure in a file. `data` is the file's content, if that has been read already."""
    key = f"cell.file: {path}"
    data = read_bytes(path, key, MAX_STRUCTURE_BYTES) if data is None else data
    try:
        with np.errstate(all="ignore"):  # absurd numbers are refused below
            return _read(path, data, key)
    except (InputError, Warning):
        raise
    except Exception as error:  # a reader may raise any type of exception on a damaged file
        cause = f"{type(error).__name__}: {str(error)[:200]}".removesuffix(": ")
        if type(error) is ValueError:  # the readers in `formats` raise this, with a message that stands alone
            raise refusal(key, f"is damaged: {str(error)[:200]}") from error
        raise refusal(key, f"is damaged, or not a structure file that ASE reads ({cause})") from error


def _read(path: str, data: bytes, key: str) -> StructureFile:
    text, files = decode(data), [path]
    if text is not None:
        _check_lines(text, key)
    # ASE takes a relative name that begins with "postgres" or "mysql" for the address of a database.
    atoms, count = _read_last(os.path.abspath(path), text, data, key, files)
    if atoms is None:
        raise refusal(key, "holds no structure")
    tables = _geometry_and_moments(atoms, extras.starting_moments(atoms), key)
    charge, moment = extras.net_charge(atoms, key), extras.fixed_moment(atoms, key)
    extras.mark_fixed(tables["atoms"], atoms, key)
    extras.warn_of_the_rest(atoms, key)
    if not atoms.pbc.all():
        advice = "; if its faces differ, set model.dipole_correction" if atoms.pbc.sum() == 2 else ""
        warn(key, treatment(atoms) + advice)
    if count > 1:
        warn(key, f"holds {count} structures; the last is used")
    file_text = None if text is None else FileText(text, float(atoms.info.get(UNIT, 1)))
    return StructureFile(key, tables, tuple(atoms.pbc.tolist()), charge, moment, tuple(files), file_text)


def _check_lines(text: str, key: str) -> None:
    if not text.strip():
        raise refusal(key, "is empty")
    if text.count("\n") > _MAX_LINES:
        raise refusal(key, f"has more than the limit of {_MAX_LINES} lines; keep only its last structure")
    if len(text) > _MAX_LINE_LENGTH and max(map(len, text.split("\n"))) > _MAX_LINE_LENGTH:
        raise refusal(key, f"has a line that is longer than the limit of {_MAX_LINE_LENGTH // MIB} MiB")


def _check_crystal(atoms: Atoms, key: str) -> None:
    """Refuse a structure with no atoms or too many, no cell, too little vacuum, or partly occupied sites."""
    if not 0 < len(atoms) <= MAX_ATOMS:
        raise refusal(key, f"has {len(atoms)} atoms; a structure must have from 1 to {MAX_ATOMS}")
    if not atoms.cell.array.any():
        raise refusal(key, f"has no cell, so it is not periodic; {_INTO_A_BOX}")
    check_vacuum(atoms, key)
    # Atoms that ASE read from a CIF keep occupancies by site; from a PDB, by atom, with 0 where none was given.
    sites = list(atoms.info["occupancy"].values()) if isinstance(atoms.info.get("occupancy"), dict) else []
    occupancies = atoms.arrays.get("occupancy", np.zeros(len(atoms)))
    sites += [{symbol: share} for symbol, share in zip(atoms.symbols, occupancies, strict=True) if share]
    for site in sites:
        check_occupancy({symbol: 1 if share in ("?", ".") else float(share) for symbol, share in site.items()}, key)


def _read_last(path: str, text: str | None, data: bytes, key: str, files: list[str]) -> tuple[Atoms | None, int]:
    """Return the last structure in a file, and how many it holds. Other files read for it are added to `files`."""
    from fastigapw.io.formats import aims, cif, cif_block, espresso, poscar, xyz

    name = format_name(path, text, data)
    if text is not None and name == "cif":
        blocks = cif_block.structure_blocks(text)
        return cif.read_block(blocks[-1], key) if blocks else None, len(blocks)
    if text is not None and name == "aims":
        return aims.read_aims(text, key), 1
    if text is not None and name == "espresso-in":
        return espresso.read_espresso(text, key), 1
    if text is not None and name == "vasp":
        return poscar.read_poscar(text, path, key, files), 1
    if text is not None and name == "extxyz":
        if "lattice" not in (lowered := text.lower()) and "vec1" not in lowered:
            raise refusal(key, f'has no cell: add Lattice="..." to its second line; or, {_INTO_A_BOX}')
        return xyz.read_xyz(text, key)
    if name in ("cif", "aims", "espresso-in", "vasp", "extxyz"):
        raise ValueError("it has control characters, or is in an unknown encoding")
    if text is not None and name == "proteindatabank":  # ASE would take seconds to read a protein that is then refused
        count = max(len(_PDB_ATOM.findall(model)) for model in text.split("\nEND"))
        check_count(count, count, key)
    extras.warn_of_passed_over(text or "", name, key)
    return _read_with_ase(path, name, text, data)


def _read_with_ase(path: str, name: str, text: str | None, data: bytes) -> tuple[Atoms | None, int]:
    """Return the last structure and the count of structures, by ASE's reader of the format `name`.

    The reader is given the bytes that were read already, because `path` may be a pipe.
    """
    import ase.io
    from ase.io.formats import get_compression, get_ioformat

    if name == "traj":
        trajectory = ase.io.Trajectory(io.BytesIO(data))
        return trajectory[-1] if len(trajectory) else None, len(trajectory)
    reader, content = get_ioformat(name), data if text is None else text.encode()
    with tempfile.TemporaryDirectory() as folder:
        source: Any
        if reader.acceptsfd:
            source = io.BytesIO(content) if reader.isbinary or text is None else io.StringIO(text)
            source.name = path  # some readers look for files beside this one
        else:
            (source := Path(folder, os.path.basename(get_compression(path)[0]))).write_bytes(content)
        frames = ase.io.read(source, ":", name, parallel=False, do_not_split_by_at_sign=True)
    return frames[-1] if frames else None, len(frames)
