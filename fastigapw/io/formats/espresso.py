"""The input of Quantum ESPRESSO's pw.x. ASE reads only `ibrav = 0`, so other lattices are written out for it."""

import io
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import cellpar_to_cell
from ase.io.espresso import read_espresso_in, read_fortran_namelist

from fastigapw.arrays import Reals
from fastigapw.io.formats.lines import filled_lines
from fastigapw.io.problems import refusal
from fastigapw.model.elements import BOHR, outer_electrons

_MOST_VALENCE = 8  # the count of a pseudopotential is not known here
_PRIMITIVE = [[2, 0, 0], [0, 2, 0], [0, 0, 2]]
_FACE_CENTRED_B = [[1, 0, -1], [0, 2, 0], [1, 0, 1]]
_FACE_CENTRED_C = [[1, 1, 0], [-1, 1, 0], [0, 0, 2]]
_BODY_CENTRED = [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]
# For each `ibrav` of pw.x's manual: its vectors in halves of the conventional ones, and the `celldm` that it uses.
_LATTICES: dict[int, tuple[list[list[int]], tuple[int, ...]]] = {
    1: (_PRIMITIVE, ()),
    2: ([[-1, 0, 1], [0, 1, 1], [-1, 1, 0]], ()),
    3: (_BODY_CENTRED, ()),
    -3: ([[-1, 1, 1], [1, -1, 1], [1, 1, -1]], ()),
    4: (_PRIMITIVE, (3,)),
    6: (_PRIMITIVE, (3,)),
    7: ([[1, -1, 1], [1, 1, 1], [-1, -1, 1]], (3,)),
    8: (_PRIMITIVE, (2, 3)),
    9: (_FACE_CENTRED_C, (2, 3)),
    -9: ([[1, -1, 0], [1, 1, 0], [0, 0, 2]], (2, 3)),
    91: ([[2, 0, 0], [0, 1, -1], [0, 1, 1]], (2, 3)),
    10: ([[1, 0, 1], [1, 1, 0], [0, 1, 1]], (2, 3)),
    11: (_BODY_CENTRED, (2, 3)),
    12: (_PRIMITIVE, (2, 3, 4)),
    -12: (_PRIMITIVE, (2, 3, 5)),
    13: (_FACE_CENTRED_B, (2, 3, 4)),
    -13: (_FACE_CENTRED_C, (2, 3, 5)),
    14: (_PRIMITIVE, (2, 3, 4, 5, 6)),
}


def read_espresso(text: str, key: str) -> Atoms:
    """ASE gets it with `ibrav = 0`, no comments, and the cards' names in capitals."""
    # ASE overlooks values on the line that opens or closes a namelist.
    text = re.sub(r"(?m)^(&\w+)|(?<=[\s,])/$", lambda mark: f"\n{mark[0]}\n", "\n".join(filled_lines(text)))
    namelists, cards = read_fortran_namelist(io.StringIO(text))
    system = {name.replace(" ", ""): value for name, value in namelists["system"].items()}
    cards = [card for line in cards if (card := re.split("[!#]", line)[0].strip())]
    cards = [re.sub(r"(?i)^(atomic|cell)_\w+", lambda name: name[0].upper(), card) for card in cards]
    if "ibrav" not in system:
        raise refusal(key, "has no ibrav in &SYSTEM")
    if system.get("space_group"):
        raise refusal(key, "gives its atoms by `space_group`, which is not read; list them all, or use a CIF")
    kept = {name: value for name, value in system.items() if name in ("nat", "ntyp")}
    if edge := system.get("celldm(1)") or system.get("a", 0) / BOHR:
        kept["celldm(1)"] = edge
    if system["ibrav"]:
        if not edge:
            raise refusal(key, f"has ibrav = {system['ibrav']} but neither celldm(1) nor A")
        cards += ["CELL_PARAMETERS alat", *(" ".join(map(repr, row)) for row in _lattice(system, key).tolist())]
    lines = ["&system", "ibrav = 0", *(f"{name} = {value}" for name, value in kept.items()), "/", *cards]
    atoms: Atoms = read_espresso_in(io.StringIO("\n".join(lines)))
    atoms.set_array("initial_magmoms", None)
    atoms.set_initial_magnetic_moments(_moments(system, cards, atoms))
    return atoms


def _moments(system: Mapping[str, Any], cards: list[str], atoms: Atoms) -> Reals:
    """By each atom's species, where ASE goes by its element. Values that are all below 1 are shares of the valence."""

    def labels(card: str, count: int) -> list[str]:
        first = next(number for number, line in enumerate(cards) if line.startswith(card)) + 1
        return [line.split()[0].lower() for line in cards[first : first + count]]

    species = {label: n for n, label in enumerate(labels("ATOMIC_SPECIES", system["ntyp"]), start=1)}
    sizes, polar, azimuth = (
        np.array([system.get(f"{name}({species.get(label)})", 0.0) for label in labels("ATOMIC_POSITIONS", len(atoms))])
        for name in ("starting_magnetization", "angle1", "angle2")
    )
    if np.abs(sizes).max() < 1:
        sizes = sizes * [min(outer_electrons(own), _MOST_VALENCE) for own in atoms.numbers]
    polar, azimuth = np.radians([polar, azimuth]) * bool(system.get("noncolin"))
    return np.transpose(sizes * [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)])


def _lattice(system: Mapping[str, Any], key: str) -> Reals:
    """In units of celldm(1)."""
    ibrav, celldm = system["ibrav"], {number: system.get(f"celldm({number})", 0.0) for number in range(2, 7)}
    if "a" in system:
        cosines = ("cosbc", "cosac", "cosab") if ibrav == 14 else ("cosab", "cosac", "cosbc")
        given = [system.get(name, 0) / system["a"] for name in "bc"] + [system.get(name, 0) for name in cosines]
        celldm = dict(enumerate(given, start=2))
    if abs(ibrav) == 5:
        return _rhombohedral(celldm[4], along_diagonal=ibrav < 0)
    if ibrav not in _LATTICES:
        raise refusal(key, f"ibrav = {ibrav} is not a lattice of pw.x")
    halves, used = _LATTICES[ibrav]
    b, c = (celldm[number] if number in used else 1.0 for number in (2, 3))
    if not min(b, c) > 0:
        raise refusal(key, f"ibrav = {ibrav} needs {' and '.join(f'celldm({number})' for number in used)}")
    fourth, fifth, sixth = (celldm[number] if number in used else 0.0 for number in (4, 5, 6))
    angles = np.arccos((fourth, fifth, sixth) if ibrav == 14 else (0, fifth, -0.5 if ibrav == 4 else fourth))
    return np.asarray(np.array(halves) / 2 @ cellpar_to_cell([1, b, c, *np.degrees(angles)]), float)


def _rhombohedral(cosine: float, along_diagonal: bool) -> Reals:
    """With the threefold axis along z, or along (1, 1, 1)."""
    x, y, z = math.sqrt((1 - cosine) / 2), math.sqrt((1 - cosine) / 6), math.sqrt((1 + 2 * cosine) / 3)
    if not along_diagonal:
        return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
    return np.where(np.eye(3), z - 2 * math.sqrt(2) * y, z + math.sqrt(2) * y) / math.sqrt(3)
