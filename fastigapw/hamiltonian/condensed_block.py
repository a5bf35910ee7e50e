"""The interface of a *condensed* patch: one that has been solved in the potential, and reduced to a few unknowns.

The patch's core states are set aside. Each plane wave is augmented with the patch's response to the wave's *surface
moments*, the amplitudes of its spherical harmonics on the surface. The response is driven by the DG terms of `form.py`,
so it is not matched to the wave exactly. A few local orbitals remain as unknowns; unlike LAPW's, they need not vanish
on the surface. The result is a subspace of the uncondensed space, with the same H and M restricted to it.

The cores are not frozen. They are found again in each potential, but within the patch alone and once for all k-points.

`bases/sphere/condensation.py` does this for a muffin-tin sphere.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Protocol

from fastigapw.arrays import Array, Indices, Reals
from fastigapw.hamiltonian.blocks import Coupling, PatchBlock
from fastigapw.hamiltonian.regulariser import Regulariser
from fastigapw.numerics.block_diagonal import BlockDiagonal
from fastigapw.spaces.waves import PlaneWaves


class CentredWaves(NamedTuple):
    """Combinations of plane waves about a patch's centre. Column n has the coefficients (-i)^`ells[n]` `table[:, n]`.

    "Centred" means that the patch's centre is the origin. It has nothing to do with the inversion of `CentredSpace`.

    `table` has the shape (plane waves, combinations). `weights` has each combination's penalty if they come from
    `surface_waves`, and its true energy if they come from `confined_waves`.
    """

    table: Reals
    ells: Indices
    weights: Reals


class CondensedBlock(PatchBlock, Protocol):
    """A condensed patch. Its local orbitals are orthonormal, and orthogonal to the augmented waves.

    A state with the surface moments a and the local orbitals' coefficients x gets from the patch

        ⟨H⟩ = a†E a + 2 Re a†T x + x† diag(ε) x,   ⟨M⟩ = a†S a + x†x.

    `wave_energy` E includes the penalties of single harmonics. It and `wave_overlap` S have the shape (harmonics,
    harmonics). `levels` are the local orbitals' energies ε. `traces` T, of shape (harmonics, local orbitals), is the
    whole matrix element of H between augmented waves and local orbitals. It takes the place of the uncondensed sphere's
    T in `SurfaceMoments`, which has only the surface terms.

    States are columns. A `reduced` one is a followed by x, and an `uncondensed` one is on all the patch's functions.
    """

    core_levels: Reals
    levels: Reals
    traces: Reals
    wave_energy: Reals
    wave_overlap: Reals

    @property
    def table_key(self) -> Hashable:
        """Patches with equal keys share `surface_waves` and `confined_waves`."""

    def surface_waves(self, waves: PlaneWaves) -> CentredWaves:
        """Return the combinations of plane waves whose inner products with a state are its surface moments."""

    def confined_waves(self, waves: PlaneWaves, cutoff: float, shift: float, regulariser: Regulariser) -> CentredWaves:
        """Return the combinations of plane waves, with |k+G| ≤ `cutoff` in 1/bohr, that lie mostly inside the patch.

        Each is scaled so that ⟨-½Δ + shift⟩ over all space is 1. Its weight is the smaller energy that it has in this
        basis, where the patch's functions replace it inside. The preconditioner needs both.
        """

    def expanded(self, reduced: Array) -> Array:
        """Return reduced states on the uncondensed patch's functions."""

    def core_states(self) -> Reals:
        """Return the core states on the uncondensed patch's functions."""

    def on_cores(self, uncondensed: Array) -> Array:
        """Return the overlaps of uncondensed states with the core states, as (cores, states)."""

    def overlaps(self, uncondensed: Array) -> Array:
        """Return the overlaps of uncondensed states with the augmenting functions, and then with the local orbitals."""

    def following(self, earlier: Any) -> Reals:
        """Return the matrix that takes reduced states of this patch in an `earlier` potential to local orbitals."""

    def inverted(self, uncondensed: Array) -> Array:
        """Return f(-r), about the patch's centre, for each uncondensed state f."""

    def density(self, reduced: Reals, core_occupation: float) -> Reals:
        """Return the field Σ ψ² of reduced states, plus that of the cores with `core_occupation` electrons in each."""

    def coupling(self, moments: Array) -> Coupling:
        """Return H^c = A T, from the table A of the complex conjugates of the plane waves' surface moments."""


class CondensedPatches:
    """The `blocks` of all patches in one potential, and their matrices side by side. All k-points share them.

    `energy` is E, `overlap` is S, `to_surfaces` is T and `to_locals` is Tᵀ.
    """

    def __init__(self, blocks: Sequence[CondensedBlock]) -> None:
        self.blocks = blocks
        self.energy = BlockDiagonal(block.wave_energy for block in blocks)
        self.overlap = BlockDiagonal(block.wave_overlap for block in blocks)
        self.to_surfaces = BlockDiagonal(block.traces for block in blocks)
        self.to_locals = BlockDiagonal(block.traces.T for block in blocks)
