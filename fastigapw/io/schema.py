"""The table of all input keys, with how each is checked and which models and methods use it.

The defaults are not here, but in `settings` and `Model`.
"""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

from fastigapw.bases import BASELINES, PATCHES
from fastigapw.errors import InputError
from fastigapw.functionals import FUNCTIONALS
from fastigapw.io.problems import nearest, refusal, shown
from fastigapw.io.values import (
    Reader,
    choice,
    element,
    file_name,
    flag,
    integer,
    list_of,
    off_or,
    one_or_list_of,
    plain,
    positive,
    real,
)
from fastigapw.model.kpoints import MAX_KPOINTS
from fastigapw.model.model import AXES

Tables = dict[str, Any]

MAX_ATOMS = 1000
MAX_ELEMENTS = 4096  # spline elements, not chemical ones
LEAST_ERROR = 1e-16  # hartree: double precision holds no smaller error, so refining towards one would never end

KINDS = ("linear", "gross-pitaevskii", "hartree", "kohn-sham")
METHODS = ("iga-pw", *BASELINES)
WITH_ELECTRONS = ("hartree", "kohn-sham")
WITH_CORE_PHYSICS = ("linear", "kohn-sham")  # the kinds of model that may have relativity or a finite nucleus

_NONLINEAR = KINDS[1:]
_IGA_PW = ("iga-pw",)
_SPLINES = ("iga-pw", "iga")
_POINT = list_of(real(-1e9, 1e9), 3)  # beyond 1e9, rounding moves a wrapped point by more than 1e-7
_TOLERANCE = positive(1e6)
_ERROR = positive(1e6, LEAST_ERROR)
_ITERATIONS = integer(1, 10**9)


def _one_or_three(entry: Reader, wanted: str) -> Reader:
    """Return a reader of one `entry` or a list of three. `wanted` describes both forms in the error."""

    def read(value: Any, key: str) -> Any:
        entries = one_or_list_of(entry, 3)(value, key)
        if isinstance(entries, list) and len(entries) != 3:
            raise refusal(key, f"must be {wanted}, not a list of {len(entries)}")
        return entries

    return read


_FOR_EACH_AXIS = _one_or_three(flag, "true or false, or a list of 3 with one for each axis")


def _flag_or_axis(value: Any, key: str) -> Any:
    if isinstance(plain(value), bool) or (isinstance(value, str) and value in AXES):
        return plain(value)
    raise refusal(key, f'must be true, false, or the axis "a", "b" or "c", not {shown(plain(value))}')


class Key(NamedTuple):
    """An input key: the reader that checks its value, and the kinds of model and the methods that use it."""

    read: Reader
    kinds: tuple[str, ...] = KINDS
    methods: tuple[str, ...] = METHODS


KEYS: dict[str, dict[str, Key]] = {
    "cell": {
        "lattice": Key(list_of(list_of(real(-1e6, 1e6), 3), 3)),
        "units": Key(choice("bohr", "angstrom")),
        "file": Key(file_name),
        "primitive": Key(flag),
    },
    "atoms": {
        "element": Key(element),
        "charge": Key(positive(1e4)),
        "position": Key(_POINT),
        "fractional": Key(_POINT),
        "moment": Key(_one_or_three(real(-1e4, 1e4), "a number, or a vector of 3")),
        "fixed": Key(_FOR_EACH_AXIS),
        "fixed_fractional": Key(_FOR_EACH_AXIS),
    },
    "model": {
        "kind": Key(choice(*KINDS)),
        "coupling": Key(real(-1e9, 1e9), ("gross-pitaevskii",)),
        "electrons": Key(positive(1e5), WITH_ELECTRONS),
        "xc": Key(choice(*FUNCTIONALS), ("kohn-sham",)),
        "smearing": Key(positive(100), WITH_ELECTRONS),
        "relativity": Key(choice("none", "zora", "zora-dirac")),
        "nucleus": Key(choice("point", "gaussian")),
        "spin": Key(flag),
        "moment": Key(real(-1e9, 1e9)),
        "dipole_correction": Key(_flag_or_axis, ("kohn-sham",)),
    },
    "ewald": {
        "alpha": Key(positive(1e4)),
        "shells": Key(real(0, 100)),
    },
    "kpoints": {
        "grid": Key(one_or_list_of(integer(1, MAX_KPOINTS), 3)),
        "shift": Key(one_or_list_of(real(-1e6, 1e6), 3)),
        "points": Key(list_of(_POINT, MAX_KPOINTS)),
        "spacing": Key(positive(1e6)),
        "tolerance": Key(_ERROR, ("kohn-sham",)),
        "symmetry": Key(flag),
    },
    "basis": {
        "method": Key(choice(*METHODS)),
        "patch": Key(choice(*PATCHES), methods=_IGA_PW),
        "tolerance": Key(_ERROR),
        "estimate": Key(flag),
        "cutoff": Key(positive(1e5), methods=("iga-pw", "pw")),
        "degree": Key(integer(1, 30), methods=_SPLINES),
        "elements": Key(one_or_list_of(integer(1, MAX_ELEMENTS), MAX_ATOMS), methods=_SPLINES),
        "half_width": Key(one_or_list_of(positive(1e6), MAX_ATOMS), methods=_IGA_PW),
        "penalty": Key(positive(1e12), methods=_IGA_PW),
        "layers": Key(one_or_list_of(integer(0, 100), MAX_ATOMS), methods=_IGA_PW),
        "grading": Key(one_or_list_of(real(1e-9, 0.999999), MAX_ATOMS), methods=_IGA_PW),
        "knots": Key(list_of(real(0, 1, exclusive=True), MAX_ELEMENTS), methods=_IGA_PW),
        "centres": Key(list_of(_POINT, MAX_ATOMS), methods=_IGA_PW),
        "lmax": Key(one_or_list_of(integer(0, 40), MAX_ATOMS), methods=_IGA_PW),
        "condensation": Key(one_or_list_of(off_or(real(0, 0.01)), MAX_ATOMS), ("kohn-sham",), _IGA_PW),
        "nuclear_layers": Key(one_or_list_of(integer(0, 12), MAX_ATOMS), methods=_IGA_PW),
        "precision": Key(_TOLERANCE),
        "extension": Key(choice("erf", "blend", "masked"), methods=_IGA_PW),
        "fft_grid": Key(integer(2, 2**16), methods=_IGA_PW),
        "chebyshev": Key(integer(2, 2048), methods=_IGA_PW),
    },
    "solver": {
        "name": Key(choice("lapack", "lobpcg", "primme")),
        "preconditioner": Key(choice("schur", "trace-block", "jacobi", "none")),
        "states": Key(integer(1, 100_000)),
        "max_iterations": Key(_ITERATIONS),
        "tolerance": Key(_TOLERANCE),
    },
    "scf": {
        "mixing": Key(choice("anderson", "linear"), _NONLINEAR),
        "damping": Key(positive(1), _NONLINEAR),
        "max_iterations": Key(_ITERATIONS, _NONLINEAR),
        "tolerance": Key(_TOLERANCE, _NONLINEAR),
    },
    "properties": {
        "forces": Key(flag),
        "stress": Key(flag),
        "force_tolerance": Key(_ERROR),
    },
}

# The pairs of keys in each table that cannot be given together. An atom needs one key of each of its pairs.
_EXCLUSIVE = {
    "cell": [("lattice", "file")],
    "atoms": [("element", "charge"), ("position", "fractional")],
    "kpoints": list(itertools.combinations(("grid", "points", "spacing", "tolerance"), 2)),
}


def read_tables(raw: Mapping[Any, Any]) -> Tables:
    """Return a checked copy of `raw` with every table present. A value of None counts as absent."""
    tables: Tables = {name: [] if name == "atoms" else {} for name in KEYS}
    for name, content in raw.items():
        if name not in KEYS:
            raise _unknown_key_error(str(name), None, str(name))
        if content is not None:
            tables[name] = _read_atoms(content) if name == "atoms" else _read_table(content, name, name)
    return tables


def _read_atoms(content: Any) -> list[Tables]:
    if isinstance(content, Mapping):
        raise refusal("atoms", "must be a list of tables: head each atom with [[atoms]], not [atoms]")
    atoms: list[Tables] = list_of(lambda atom, path: _read_table(atom, "atoms", path), MAX_ATOMS)(content, "atoms")
    for index, atom in enumerate(atoms):
        for first, second in _EXCLUSIVE["atoms"]:
            if first not in atom and second not in atom:
                raise refusal(f"atoms[{index}]", f"needs `{first}` or `{second}`")
    return atoms


def _read_table(content: Any, name: str, path: str) -> Tables:
    """Return a checked copy of one table. `name` is its entry in `KEYS`, and `path` its name in errors."""
    keys = KEYS[name]
    if not isinstance(content, (dict, Mapping)):
        raise refusal(path, f"must be a table with keys from {', '.join(keys)}, not {shown(plain(content))}")
    table = {}
    for key, value in content.items():
        if key not in keys:
            raise _unknown_key_error(f"{path}.{key}", name, str(key))
        if value is not None:
            table[key] = keys[key].read(value, f"{path}.{key}")
    for first, second in _EXCLUSIVE.get(name, ()):
        if first in table and second in table:
            raise refusal(f"{path}.{first}", f"cannot be given together with {path}.{second}; keep one")
    return table


def _unknown_key_error(path: str, table: str | None, key: str) -> InputError:
    """Return the error for an unknown key, with a guess at what was meant.

    The guess is the same key in other tables, else a similar key in this table, else a similar key anywhere.
    """
    head, _, tail = key.partition(".")
    if table is None and tail in KEYS.get(head, ()):
        return refusal(path, f"unknown key; put `{tail}` inside the table `{head}`")

    def full_names(word: str | None) -> str:
        """Return "table.word" for each table that has the key `word`, joined by "or"."""
        return " or ".join(f"{name}.{word}" for name, keys in KEYS.items() if word in keys)

    known = KEYS[table] if table else KEYS
    similar = nearest(key, known)
    here = similar and path.removesuffix(key) + similar
    guess = (
        (similar == key.lower() and here)
        or full_names(key.lower())
        or here
        or full_names(nearest(key, (word for keys in KEYS.values() for word in keys)))
    )
    offer = f"[{table}] takes" if table else "the tables are"
    return refusal(path, f"unknown key; did you mean {guess}?" if guess else f"unknown key; {offer} {', '.join(known)}")
