"""The operations and moments of a magnetic CIF."""

from collections.abc import Callable
from typing import NamedTuple

import gemmi
import numpy as np

from fastigapw.arrays import Reals
from fastigapw.io.formats.space_groups import Setting, coincide, listed_setting, wrapped

Column = Callable[..., list[str]]


class MagneticGroup(NamedTuple):
    """`reversals` is -1 for each of the setting's operations that reverses time."""

    setting: Setting
    reversals: Reals

    def moment_at(self, place: Reals, site: Reals, moment: Reals, lattice: Reals) -> Reals:
        """Of the image at `place` of a site with this Cartesian moment, which is an axial vector."""
        operations = self.setting.operations
        maps = coincide(wrapped(operations @ np.append(site, 1) - place), lattice)
        turns = lattice.T @ operations[maps, :, :3] @ np.linalg.inv(lattice.T)
        return np.asarray(self.reversals[maps] * np.linalg.det(turns) @ (turns @ moment) / max(maps.sum(), 1))


def magnetic_group(column: Column) -> MagneticGroup | None:
    listed = column("_space_group_symop_magn_operation_xyz", "_space_group_symop_magn_xyz")
    if not listed:
        return None
    (turns, reversals), (shifts, more) = map(_read, (listed, column("_space_group_symop_magn_centering_xyz")))
    products = (shifts[:, None, :, :3] @ turns + shifts[:, None] * (np.arange(4) == 3)).reshape(-1, 3, 4)
    return MagneticGroup(Setting("the magnetic operations", products), np.outer(more, reversals).ravel())


def _read(entries: list[str]) -> tuple[Reals, Reals]:
    """From the likes of "-x,y,z+1/2,-1". The identity comes first."""
    parts = [entry.rpartition(",") for entry in entries]
    for entry, (_, _, sign) in zip(entries, parts, strict=True):
        if sign.strip() not in ("1", "+1", "-1"):
            raise ValueError(f"{entry!r} is not a magnetic operation")
    return listed_setting([own[0] for own in parts]).operations, np.array([1, *(int(own[2]) for own in parts)], float)


def site_moments(column: Column, lattice: Reals) -> dict[str, Reals]:
    """Cartesian, by label. The file has them in μB along the unit vectors of its axes."""
    labels, axes = column("_atom_site_moment_label"), lattice / np.linalg.norm(lattice, axis=1)[:, None]
    for name, frame in (("crystalaxis", axes), ("cartn", np.eye(3))):
        columns = [column(f"_atom_site_moment_{name}_{axis}") for axis in "xyz"]
        if any(columns):
            numbers = [[gemmi.cif.as_number(own or "0") for own in values or [""] * len(labels)] for values in columns]
            return dict(zip(labels, np.transpose(numbers) @ frame, strict=True))
    return {}
