"""The parameters of a basis with muffin-tin spheres, its rough sizes, and the richer bases that estimate its error.

The error estimate solves again in a *richer* basis, and takes the change as the error. Either the plane waves are made
richer, or the spheres (*patches*), or one *part* of some spheres: the radial splines, lmax, or the condensation.
radial.py explains layers and grading. A *window* is the shape of a pseudo-charge in electrostatics.py.
A `cutoff` is the paper's K, in units of 2π/`cell.length`. K_max in 1/bohr is `cell.wave_number(cutoff)`.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from fastigapw.arrays import Array, Reals
from fastigapw.atoms.atom import atoms_of
from fastigapw.bases.layout import finer_grading, finer_layers
from fastigapw.bases.recipe import PatchRecipe, Sizes
from fastigapw.bases.sphere.confined_waves import confined_count
from fastigapw.bases.sphere.local_orbitals import core_shells
from fastigapw.model.cell import Cell
from fastigapw.model.model import Model
from fastigapw.settings import BasisSettings

_RICHER_HARMONICS = 2  # the step to a richer lmax, as a symmetric site may lack every other l
_RICHER_DEPTH = 0.65  # the innermost break of a richer sphere, as a share of what it was
_LONE_GRADING_POWER = 0.75  # the grading is raised to this power where the layers are refined and the degree is not
_RICHER_CONDENSATION = 1 / 30  # the factor on the condensation's error in a richer sphere
_LOCAL_ORBITALS = 80  # the number in a typical condensed sphere
# Each harmonic has about _CONTRACTED contracted functions (condensation.py) at the condensation _CONTRACTED_AT, and
# _CONTRACTED_PER_DIGIT more for each digit below it.
_CONTRACTED, _CONTRACTED_AT, _CONTRACTED_PER_DIGIT = 4, 1e-6, 1.8
_TABLES_PER_L = 4  # tables over the G-vectors that each kind of sphere keeps for each l
# For forces, G_max / K_max is at least min(-log₁₀(precision) - _FREE_DIGITS, _MOST_G_PER_K).
_FREE_DIGITS, _MOST_G_PER_K = 4.8, 3.5
_FURTHER_MULTIPOLES, _TIGHT_FORCES = 3, 5e-8  # Poisson's solver takes this many more l below this precision
_WINDOW_MARGIN = 3.0  # a pseudo-charge's transform is taken as exp(margin - G·R), where this covers a slow factor
# Hydrogen counts as bonded below this radius in bohr, and has this margin: in H₂ and water the error is 0.4 exp(-G·R).
_BONDED_HYDROGEN, _HYDROGEN_MARGIN = 1.0, -1.0
# With condensation, the step in R_MT·K_max to richer waves is capped at max(_WIDEST_STEP · R_MT, _LEAST_RICHER_RK).
_WIDEST_STEP, _LEAST_RICHER_RK = 1.5, 1.0  # in 1/bohr, and a pure number: a tiny sphere asks for no more
# A gradient functional's potential has ripples, a few tenths of a bohr wide, round each point at which a thin density
# is stationary. In solid He, Ne, Ar and LiF their error only halves for each 2/bohr of the cutoff.
# `make studies ONLY=tight` checks the estimates that follow.
_RIPPLE_STEP, _MOST_RIPPLE_FACTOR = 2.5, 1.75  # richer waves then add this to K_max in 1/bohr, within this factor


def is_bonded_hydrogen(radii: Reals, charges: Reals) -> Array:
    """Return which atoms are hydrogen in a bond. Such a small sphere holds little charge, and few harmonics."""
    return np.asarray((charges == 1) & (radii < _BONDED_HYDROGEN))


def window_g_max(precision: float, radii: Reals, charges: Reals) -> float:
    """Return the G_max at which every pseudo-charge's transform, about exp(margin - G·R), is down to `precision`."""
    margins = np.where(is_bonded_hydrogen(radii, charges), _HYDROGEN_MARGIN, _WINDOW_MARGIN)
    return float(((margins - math.log(precision)) / radii).max())


class SphereKeys(NamedTuple):
    """The input keys of one sphere. `half_width` is R_MT, and a `condensation` of 0 keeps every unknown."""

    half_width: float
    layers: int
    grading: float
    lmax: int
    condensation: float
    nuclear_layers: int


@dataclass(frozen=True)
class SphereRecipe(PatchRecipe):
    """A basis with spheres that leaves nothing to choose. Each tuple has one entry for each atom."""

    kind = "sphere"
    parts = ("radial", "angular", "condensation")
    layers: tuple[int, ...]
    grading: tuple[float, ...]
    lmax: tuple[int, ...]
    condensation: tuple[float, ...]
    nuclear_layers: tuple[int, ...]
    charges: tuple[float, ...]
    for_forces: bool = False

    @property
    def spheres(self) -> list[SphereKeys]:
        return list(map(SphereKeys, *(getattr(self, name) for name in SphereKeys._fields)))

    def least_g_max(self, cell: Cell) -> float:
        """Return the G_max that the pseudo-charges need, to about `precision`.

        Forces may need more, as they also feel where the Fourier series of a gradient functional's potential is cut.
        """
        in_cutoffs = min(-math.log10(self.precision) - _FREE_DIGITS, _MOST_G_PER_K) if self.for_forces else 0
        # Checkpoint format 1 had no condensation, and gave hydrogen the G_max of any other element.
        # An infinite charge makes no atom count as hydrogen.
        charges = np.array(self.charges) if all(self.condensation) else np.array(np.inf)
        for_windows = window_g_max(self.precision, np.array(self.half_width), charges)
        return max(for_windows, cell.wave_number(in_cutoffs * self.cutoff))

    @property
    def further_multipoles(self) -> int:
        """The number of l beyond the fields' last one whose multipoles Poisson's solver cancels.

        Without them the solver is not quite symmetric, which shows in tight forces.
        """
        return _FURTHER_MULTIPOLES if self.precision < _TIGHT_FORCES else 0

    def as_given(self) -> BasisSettings:
        given = replace(super().as_given(), layers=self.layers, grading=self.grading, lmax=self.lmax)
        condensation = self.condensation if any(self.condensation) else None
        nuclear_layers = self.nuclear_layers if any(self.nuclear_layers) else None
        return replace(given, for_forces=self.for_forces, condensation=condensation, nuclear_layers=nuclear_layers)

    def richer_waves(self, cell: Cell) -> Self:
        """Raise the cutoff, by a limited step if spheres are condensed, and by more if the potential has ripples."""
        most_rk_step = max(_WIDEST_STEP * min(self.half_width), _LEAST_RICHER_RK) if all(self.condensation) else np.inf
        richer = self._with_richer_waves(cell, most_rk_step)
        for_ripples = min(self.cutoff + _RIPPLE_STEP / cell.wave_number(1), _MOST_RIPPLE_FACTOR * self.cutoff)
        return replace(richer, cutoff=max(richer.cutoff, for_ripples)) if self.has_slow_waves else richer

    def richer_patches(self) -> Self:
        """Raise the degree, and refine every part of every sphere."""
        every = range(len(self.layers))
        richer = replace(self, degree=self.degree + 1)._with_layers(every, finer_grading)
        return richer.richer_part("angular", every).richer_part("condensation", every)

    def richer_part(self, part: str, patches: Collection[int]) -> Self:
        if part == "radial":  # the degree is common to all spheres, so the layers must do it alone
            return self._with_layers(patches, lambda grading: grading**_LONE_GRADING_POWER)
        if part == "angular":
            richer = tuple(lmax + _RICHER_HARMONICS if n in patches else lmax for n, lmax in enumerate(self.lmax))
            return replace(self, lmax=richer)
        factors = [_RICHER_CONDENSATION if n in patches else 1 for n in range(len(self.layers))]
        return replace(self, condensation=tuple(np.multiply(self.condensation, factors).tolist()))

    def _with_layers(self, patches: Collection[int], finer: Callable[[float], float]) -> Self:
        """Return a recipe in which these spheres have a `finer` grading, a deeper first break, and more nuclear layers.

        A sphere gains one nuclear layer only if it has some.
        """
        layers, grading = list(self.layers), list(self.grading)
        for n in patches:
            grading[n] = finer(self.grading[n])
            (layers[n],) = finer_layers([layers[n]], self.grading[n], grading[n], _RICHER_DEPTH)
        nuclear = tuple(count + 1 if count and n in patches else count for n, count in enumerate(self.nuclear_layers))
        return replace(self, layers=tuple(layers), grading=tuple(grading), nuclear_layers=nuclear)

    def sizes(self, model: Model) -> Sizes:
        """Estimate the sizes of the basis without building it.

        The counts follow `RadialSpace` roughly. A high l has half the degree and few layers. The nine harmonics up to
        l = 2 have nearly all of the layers. A nuclear layer adds about `degree` functions to the s harmonic, and half
        as many to each of the three p, which makes 2.5 times the degree. The radii are elements times Gauss points.
        """
        lmax, layers, nuclear = np.array(self.lmax), np.array(self.layers), np.array(self.nuclear_layers)
        harmonics, field_harmonics = (lmax + 1) ** 2, (lmax + 2) ** 2
        unknowns = harmonics * (self.degree / 2 + 2) + 9 * layers + (2 + 2.5 * nuclear) * self.degree
        radii = (layers + nuclear + 1) * (self.degree / 2 + lmax + 2)
        k_max, is_condensed = model.cell.wave_number(self.cutoff), all(self.condensation)
        spheres = zip(atoms_of(model), self.half_width, self.condensation, strict=True) if is_condensed else ()
        digits = np.log10(_CONTRACTED_AT / np.clip(self.condensation, 1e-30, _CONTRACTED_AT))
        contracted = np.minimum(harmonics * (_CONTRACTED + _CONTRACTED_PER_DIGIT * digits), unknowns)
        # With condensation the moments are kept in both precisions, and the confined waves in single.
        in_single = (harmonics.sum() + confined_count(k_max * np.array(self.half_width))) / 2 if is_condensed else 0.0
        return Sizes(
            unknowns=_LOCAL_ORBITALS * len(layers) if is_condensed else unknowns.sum(),
            matrix_entries=((contracted if is_condensed else unknowns) ** 2).sum(),
            field_values=radii @ field_harmonics,
            k_max=k_max,
            radii=self.half_width,
            wave_tables=harmonics.sum() + in_single,
            least_g_max=self.least_g_max(model.cell),
            tables=sum(_TABLES_PER_L * (keys.lmax + 2) for keys in set(self.spheres)),
            uncondensed_unknowns=unknowns.sum() if is_condensed else 0.0,
            cores=sum(2 * level.l + 1 for sphere in spheres for level in core_shells(*sphere)),
        )
