"""Spheres as chosen: their sizes, and richer ones."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fastigapw.bases.layout import finer_grading, finer_layers
from fastigapw.bases.recipe import PatchRecipe, Sizes
from fastigapw.model.cell import Cell
from fastigapw.settings import BasisSettings

_RICHER_HARMONICS = 2  # a symmetric site may lack every other l
_RICHER_DEPTH = 0.65  # the innermost break, as a share of what it was
_WINDOW_MARGIN = 3.0  # the pseudo-charges' series falls as exp(-q·R), times a slow factor that this covers


@dataclass(frozen=True)
class SphereRecipe(PatchRecipe):
    kind = "sphere"
    layers: tuple[int, ...]
    grading: float
    lmax: int

    @property
    def pseudo_charge_band(self) -> float:
        """The wave number at which a smooth charge inside each sphere has a series that ends, to about `precision`."""
        return (_WINDOW_MARGIN - math.log(self.precision)) / min(self.half_width)

    def as_given(self) -> BasisSettings:
        return replace(super().as_given(), layers=self.layers, grading=self.grading, lmax=self.lmax)

    def richer_patches(self) -> Self:
        grading = finer_grading(self.grading)
        layers = finer_layers(self.layers, self.grading, grading, _RICHER_DEPTH)
        return replace(self, degree=self.degree + 1, lmax=self.lmax + _RICHER_HARMONICS, grading=grading, layers=layers)

    def sizes(self, cell: Cell) -> Sizes:
        """A high l has half the degree and few layers. The nine harmonics up to l = 2 have nearly all of them."""
        harmonics, field_harmonics, layers = (self.lmax + 1) ** 2, (self.lmax + 2) ** 2, np.array(self.layers)
        unknowns = harmonics * (self.degree / 2 + 2) + 9 * layers + 2 * self.degree
        radii = (layers + 1) * (self.degree / 2 + self.lmax + 2)
        return Sizes(
            unknowns=unknowns.sum(),
            matrix_entries=(unknowns**2).sum(),
            field_values=radii.sum() * field_harmonics,
            wave_radius=cell.wave_number(self.cutoff),
            reaches=self.half_width,
            surface_moments=[harmonics] * len(layers),
            least_band=self.pseudo_charge_band,
            tables=field_harmonics + len(layers),
        )
