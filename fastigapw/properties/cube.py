"""Gaussian cube files."""

import math
import tempfile

import numpy as np

from fastigapw.io.files import PathLike, check_writable, write_atomically
from fastigapw.io.problems import refusal
from fastigapw.io.values import positive
from fastigapw.properties.samples import sample
from fastigapw.result import Result, run_of

_MOST_POINTS = 30_000_000


def write_cube(
    result: Result,
    path: PathLike,
    field: str = "density",
    *,
    spacing: float = 0.2,
    state: int = 0,
    kpoint: int = 0,
    spin: int | None = None,
) -> None:
    """Values in atomic units on a grid about `spacing` bohr fine. A complex state is written as its modulus.

    A potential's -inf on a nucleus is replaced by its lowest finite value.
    """
    from ase import Atoms
    from ase.io.cube import write_cube as write
    from ase.units import Bohr

    model = run_of(result).model
    if model.cell.dimension != 3:
        raise refusal("cube", "needs a 3D cell; in 2D use a slice")
    check_writable(path, "cube")
    lattice = model.cell.lattice
    shape = [max(2, math.ceil(edge / positive(1e6)(spacing, "spacing"))) for edge in np.linalg.norm(lattice, axis=1)]
    if math.prod(shape) > _MOST_POINTS:
        raise refusal("spacing", f"gives {math.prod(shape):.3g} points, above the limit of {_MOST_POINTS}; raise it")
    values = sample(result, field, np.moveaxis(np.indices(shape), 0, -1) / shape @ lattice, state, kpoint, spin)[0]
    values = np.abs(values) if np.iscomplexobj(values) else np.maximum(values, values[values > -1e9].min())
    fractional = np.round(model.positions @ np.linalg.inv(lattice), 12) % 1
    numbers = np.clip(np.rint(model.charges), 1, 118).astype(int)
    atoms = Atoms(numbers=numbers, positions=fractional @ lattice * Bohr, cell=lattice * Bohr, pbc=True)
    with tempfile.TemporaryFile("w+") as text:  # ASE's writer needs a real file
        write(text, atoms, values, comment=f"fastigapw: {field}, in atomic units")
        text.seek(0)
        write_atomically(path, text.read().encode(), "cube")
