"""CIF, POSCAR and XYZ as people write them, made fit for ASE's readers.

Left alone, those stop at a blank line, and read the symbol SI in a CIF as sulphur.
"""

from __future__ import annotations

import io
import re
from typing import Any

from ase.io.cif import CIFBlock, parse_cif

from fastigapw.io.elements import NUMBERS
from fastigapw.io.problems import refusal
from fastigapw.io.schema import MAX_ATOMS

_CIF_SYMBOLS = {*NUMBERS, "D"}


def tidy_xyz(text: str, key: str) -> str:
    """Drop blank lines, and spell the keywords as extended XYZ does."""
    lines = _filled_lines(text)
    start = 0
    while start + 1 < len(lines) and lines[start].isdecimal():
        count = int(lines[start])
        _check_count(count, len(lines) - start - 2, key)
        for word in ("Lattice", "Properties", "pbc"):
            lines[start + 1] = re.sub(rf"(?i)\b{word}\s*=\s*", f"{word}=", lines[start + 1])
        start += count + 2
        while start < len(lines) and lines[start].startswith("VEC"):
            start += 1
    if start < len(lines):
        raise refusal(key, f"expected a count of atoms or the end of the file, not {lines[start][:60]!r}")
    return "\n".join(lines) + "\n"


def tidy_poscar(text: str, key: str) -> str:
    """Drop blank lines and all that follows the positions, and capitalise the symbols."""
    lines = _filled_lines(text)
    # A blank title shows in the second filled line, which is then a lattice vector and not the scale.
    if not text.partition("\n")[0].strip() and len(lines) > 4 and _numbers(lines[1]) >= 3 and "." not in lines[4]:
        lines.insert(0, "")
    if len(lines) < 8:
        raise refusal(key, "is cut short: a POSCAR has at least 8 lines")
    row = 5
    if not _numbers(lines[row]):
        lines[row] = " ".join(word.capitalize() for word in re.split("[!#]", lines[row])[0].split())
        row += 1
    counts = lines[row].split()[: _numbers(lines[row])]
    lines[row] = " ".join(counts)
    first = row + (3 if lines[row + 1][0] in "sS" else 2)
    count = sum(map(int, counts))
    _check_count(count, len(lines) - first, key)
    return "\n".join(lines[: first + count]) + "\n"


def read_cif(text: str, key: str) -> list[Any]:
    """The structures in a CIF."""
    clean = "\n".join(_filled_lines(text)).encode("ascii", errors="replace")
    structures = []
    for block in parse_cif(io.BytesIO(clean)):
        tags: dict[str, Any] = dict(block)
        if "_atom_site_type_symbol" not in tags and "_atom_site_label" not in tags:
            continue
        # A file with one site needs no loop, but ASE wants lists.
        for tag, value in tags.items():
            if tag.startswith("_atom_site_") and not isinstance(value, list):
                tags[tag] = [value]
        symbols = tags["_atom_site_type_symbol"] = _cif_symbols(tags, key)
        _check_count(len(symbols), len(symbols), key)
        # With occupancies ASE records two elements on one site; without, it drops the second.
        shares = tags.get("_atom_site_occupancy", ["."] * len(symbols))
        tags["_atom_site_occupancy"] = [1.0 if share in ("?", ".") else share for share in shares]
        # ASE warns of a crystal system that it cannot use, and only a trigonal one can matter.
        for tag in ("_space_group_crystal_system", "_symmetry_cell_setting"):
            if str(tags.get(tag)).lower() not in ("trigonal", "rhombohedral"):
                tags.pop(tag, None)
        mended = CIFBlock(block.name, tags)
        if mended.has_structure():
            structures.append(mended.get_atoms())
    return structures


def _cif_symbols(tags: dict[str, Any], key: str) -> list[str]:
    """Elements from the type symbols, else from the labels, where CA1 may be calcium or a carbon."""
    typed = "_atom_site_type_symbol" in tags
    formula = {word.capitalize() for word in re.findall("[A-Za-z]+", str(tags.get("_chemical_formula_sum", "")))}
    symbols = []
    for label in tags["_atom_site_type_symbol" if typed else "_atom_site_label"]:
        letters = "".join(re.findall("[A-Za-z]+", str(label))[:1])[:2]
        readings = [s for s in dict.fromkeys([letters.capitalize(), letters[:1].upper()]) if s in _CIF_SYMBOLS]
        if typed:
            readings = [s for s in readings if len(s) == len(letters)]
        elif len(readings) > 1:
            readings = readings[:1] if letters.istitle() else [s for s in readings if s in formula] or readings
        if len(readings) != 1:
            cause = f"may be {' or '.join(readings)}" if readings else "names no element"
            raise refusal(key, f"the site {label!r} {cause}; give its symbol as _atom_site_type_symbol")
        symbols.append(readings[0])
    return symbols


def _filled_lines(text: str) -> list[str]:
    return [stripped for line in text.split("\n") if (stripped := line.strip())]


def _numbers(line: str) -> int:
    """How many numbers a line begins with."""
    words = line.split()
    return next((i for i, word in enumerate(words) if not re.fullmatch(r"[-+.\d][-+.\deE]*", word)), len(words))


def _check_count(count: int, available: int, key: str) -> None:
    if count > MAX_ATOMS:
        raise refusal(key, f"has {count} atoms, more than the limit of {MAX_ATOMS}")
    if count > available:
        raise refusal(key, f"is cut short: it announces {count} atoms and lists {max(available, 0)}")
