"""Structures from ASE, as files or as `Atoms`, turned into the `cell` and `atoms` tables."""

from __future__ import annotations

import io
import os
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from fastigapw.errors import InputError
from fastigapw.io.geometry import build_geometry, convert_to_bohr
from fastigapw.io.problems import refusal, warn
from fastigapw.io.schema import MAX_ATOMS, Tables, read_tables
from fastigapw.io.text import MIB, decode, read_bytes

if TYPE_CHECKING:
    from ase import Atoms

MAX_STRUCTURE_BYTES = 16 * MIB

_INTO_A_BOX = "to put it in a box, call atoms.center(vacuum=4) and set atoms.pbc = True in ASE"


def structure_tables(atoms: Atoms, key: str = "atoms") -> Tables:
    """The `cell` and `atoms` tables of an input, in bohr. Messages about the structure begin with `key`."""
    _check_crystal(atoms, key)
    nuclei = zip(atoms.get_chemical_symbols(), atoms.positions.tolist(), strict=True)
    raw = {
        "cell": {"units": "angstrom", "lattice": atoms.cell.array},
        "atoms": [{"element": symbol, "position": position} for symbol, position in nuclei],
    }
    try:
        tables = read_tables(raw)
    except InputError as error:
        raise refusal(key, str(error)) from None
    convert_to_bohr(tables)
    build_geometry(tables, key)
    if atoms.get_initial_magnetic_moments().any():
        warn(key, "its magnetic moments are ignored: the run is spin-unpolarised")
    return {"cell": tables["cell"], "atoms": tables["atoms"]}


def read_structure(path: str) -> Tables:
    """`structure_tables` of the last structure in a file."""
    from ase.io.formats import open_with_compression

    key = f"cell.file: {path}"
    data = read_bytes(path, key, MAX_STRUCTURE_BYTES, open_with_compression)
    try:
        # ASE takes a relative name that begins with "postgres" or "mysql" for the address of a database.
        frames = _read_frames(os.path.abspath(path), data, key)
    except InputError:
        raise
    except Exception as error:  # ASE's readers fail in every way
        cause = f"{type(error).__name__}: {str(error)[:200]}".removesuffix(": ")
        raise refusal(key, f"is damaged, or not a structure file that ASE reads ({cause})") from error
    if not frames:
        raise refusal(key, "holds no structure")
    tables = structure_tables(frames[-1], key)
    if len(frames) > 1:
        warn(key, f"holds {len(frames)} structures; the last is used")
    return tables


def _check_crystal(atoms: Atoms, key: str) -> None:
    if not 0 < len(atoms) <= MAX_ATOMS:
        raise refusal(key, f"has {len(atoms)} atoms; a structure must have from 1 to {MAX_ATOMS}")
    if not atoms.cell.array.any():
        raise refusal(key, f"has no cell, so it is not periodic; {_INTO_A_BOX}")
    if not atoms.pbc.all():
        raise refusal(key, f"is not periodic in all three directions (pbc = {atoms.pbc.tolist()}); {_INTO_A_BOX}")
    # CIF keeps occupancies by site, PDB by atom; there a zero means that none was given.
    sites = list(atoms.info["occupancy"].values()) if isinstance(atoms.info.get("occupancy"), dict) else []
    shares = atoms.arrays.get("occupancy", np.zeros(len(atoms)))
    sites += [{symbol: share} for symbol, share in zip(atoms.symbols, shares, strict=True) if share]
    for site in sites:
        if len(site) > 1 or any(share not in ("?", ".") and abs(float(share) - 1) > 1e-3 for share in site.values()):
            content = ", ".join(f"{symbol} {share}" for symbol, share in site.items())
            raise refusal(key, f"a site has partial or shared occupancy ({content}); use an ordered supercell")


def _read_frames(path: str, data: bytes, key: str) -> list[Any]:
    import ase.io
    from ase.io.formats import get_ioformat

    from fastigapw.io import dialects

    text = decode(data)
    if text is not None and not text.strip():
        raise refusal(key, "is empty")
    name = _format_name(path, text, data)
    source: Any = path
    if text is not None:
        if name == "cif":
            return dialects.read_cif(text, key)
        if name in ("xyz", "extxyz"):
            if not re.search(r"lattice|vec1", text, re.IGNORECASE):
                raise refusal(key, f'has no cell: add Lattice="..." to its second line; or, {_INTO_A_BOX}')
            name, text = "extxyz", dialects.tidy_xyz(text, key)
        elif name == "vasp":
            text = dialects.tidy_poscar(text, key)
        if (reader := get_ioformat(name)).acceptsfd:
            source = io.BytesIO(text.encode()) if reader.isbinary else io.StringIO(text)
            source.name = path  # some readers look for files beside this one
    return list(ase.io.read(source, ":", name, parallel=False, do_not_split_by_at_sign=True))


def _format_name(path: str, text: str | None, data: bytes) -> str:
    """ASE's guess from the name and the decoded content; failing that, the look of the three usual formats."""
    from ase.io.formats import UnknownFileTypeError, filetype, get_compression, ioformats

    content: Any = io.BytesIO(data if text is None else text.encode())
    content.name = path
    try:
        return str(filetype(content, guess=False))
    except UnknownFileTypeError:
        if (extension := get_compression(path)[0].rpartition(".")[2].lower()) in ioformats:
            return str(extension)
        if text and re.match(r"\s*\d+ *\n.*lattice", text, re.IGNORECASE):
            return "extxyz"
        if text and re.search(r"^[ \t]*_cell_length_a\b", text, re.IGNORECASE | re.MULTILINE):
            return "cif"
        if text and re.search(r"^[ \t]*(direct|cartesian)\b", text, re.IGNORECASE | re.MULTILINE):
            return "vasp"
        raise
