"""FHI-aims's geometry.in. ASE's own reader is leaving it for a plug-in, and refuses a mix of the two kinds of atom."""

import numpy as np
from ase import Atom, Atoms
from ase.constraints import FixCartesian


def read_aims(text: str) -> Atoms:
    lines = [words for line in text.lower().split("\n") if (words := line.partition("#")[0].split())]
    vectors = [_numbers(words[1:4]) for words in lines if words[0] == "lattice_vector"]
    lattice = np.vstack([*vectors, np.zeros((3 - len(vectors), 3))])
    atoms: list[Atom] = []
    fixed: dict[int, set[str]] = {}
    for keyword, *values in lines:
        if keyword in ("atom", "atom_frac"):
            place = _numbers(values[:3])
            atoms.append(Atom(values[3].capitalize(), place if keyword == "atom" else np.dot(place, lattice)))
        elif keyword == "initial_moment":
            (atoms[-1].magmom,) = _numbers(values)
        elif keyword == "initial_charge":
            (atoms[-1].charge,) = _numbers(values)
        elif keyword == "constrain_relaxation" and atoms:
            fixed.setdefault(len(atoms) - 1, set()).update("xyz" if values[0] == ".true." else values[:1])
    constraints = [FixCartesian(number, [axis in axes for axis in "xyz"]) for number, axes in fixed.items()]
    return Atoms(atoms, cell=lattice, pbc=lattice.any(axis=1), constraint=constraints)


def _numbers(words: list[str]) -> list[float]:
    return [float(word.replace("d", "e")) for word in words]
