"""The density of the occupied states, Σ w_k f_nk |ψ_nk|².

A `Density` has one part for each part of the `Potential`. So besides this local one it may have a density matrix for
each projector on a sphere, and the kinetic energy (`spaces/density.py`).
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fastigapw.arrays import Array, Reals, as_reals, in_precision_of, real_product
from fastigapw.bases.discretisation import Discretisation, Shell
from fastigapw.errors import InputError
from fastigapw.hamiltonian.wavefunctions import Wavefunctions
from fastigapw.runtime.spread import spread
from fastigapw.scf.spectrum import Spectrum
from fastigapw.spaces.basis import Basis
from fastigapw.spaces.density import KINETIC, LOCAL, Density, Potential

_EMPTY = 1e-15  # a state with fewer electrons is left out
_CORE_HOLE = 1e-6  # the most electrons that a core state may lack
_WINDOW = 0.05  # hartree: the window of states below the Fermi level, wide enough for a coarse k-grid
_FAINT = 1e-3  # states with less than this share of the largest weight in that window are left out
_BATCH = 32  # the most k-points whose states are held at once


def density_of(
    form: Discretisation, spectrum: Spectrum, potential: Potential, numbers: Reals, shells: Sequence[Shell]
) -> tuple[Density, Reals]:
    """Return the density of the states of `potential` with these occupation `numbers`, summed over all ranks.

    Also return each state's weight in each of the `shells`, of shape (k-spins, bands, shells).
    If one spin stands for both, the magnetisation is right only once it is averaged over the symmetry.
    """
    team, layout = spectrum.problem.team, spectrum.problem.layout
    density, shell_weights = potential.mapped(np.zeros_like), np.zeros((*numbers.shape, len(shells)))
    for spin in range(layout.spins):
        kspins = [kspin for kspin in spectrum.solvers.kspins if layout.split(kspin)[0] == spin]
        of_spin = potential.mapped(partial(layout.of_spin, spin=spin))
        for first in range(0, len(kspins), _BATCH):
            batch = kspins[first : first + _BATCH]
            for name, part in _batch_density(form, spectrum, of_spin, numbers, batch, shells, shell_weights).items():
                density[name] += layout.as_components(part, spin)
    return Density(density.mapped(team.total)), team.total(shell_weights)


def _batch_density(
    form: Discretisation,
    spectrum: Spectrum,
    potential: Potential,
    numbers: Reals,
    kspins: list[int],
    shells: Sequence[Shell],
    shell_weights: Reals,
) -> Density:
    """Return the density of some k-spins of one spin, with no axis for spin, and fill in their `shell_weights`."""
    basis, layout = form.basis, spectrum.problem.layout
    effective, weights = spectrum.solvers.potentials[layout.split(kspins[0])[0]], layout.weights[:, None] * numbers
    # Core states that condensation has set aside are the first bands, and have no columns in the wavefunctions.
    # `core_occupation` is Σ w_k f of one core state over these k-spins, with f = 2.
    cores, core_occupation = len(effective.core_levels), 2 * float(layout.weights[kspins].sum())
    if numbers[kspins, :cores].min(initial=2) < 2 - _CORE_HOLE:
        raise InputError("basis.condensation: keeps the cores full, and here they are not; set it to false")
    onto_shells = [(shell.patch, effective.projections(shell.patch, shell.orbitals)[0]) for shell in shells]

    def weighted_parts(kspin: int, wavefunctions: Wavefunctions) -> tuple[Array, list[Array]]:
        """Return the plane waves' density, and the occupied states in each patch times the roots of their weights."""
        space, occupied = wavefunctions.space, np.flatnonzero(weights[kspin, cores:] > _EMPTY)
        states = space.rounded(wavefunctions.coefficients[:, : numbers.shape[1] - cores], wavefunctions.tolerance)
        parts, roots = space.patch_states(states), np.sqrt(weights[kspin, cores:][occupied])
        for number, (patch, projection) in enumerate(onto_shells):
            shell_weights[kspin, cores:, number] = (np.abs(real_product(projection, parts[patch])) ** 2).sum(axis=0)
        wave_density = space.wave_density(states[:, occupied] * in_precision_of(states, roots))
        return wave_density, [as_reals(part[:, occupied] * roots) for part in parts]

    def columns(patch: int) -> Reals:
        return np.hstack([parts[patch] for parts in in_patches])

    wave_densities, in_patches = zip(*spectrum.solvers.map(weighted_parts, kspins), strict=True)
    inside = spread(lambda n: effective.patch_density(n, columns(n), core_occupation), range(len(basis.patches)))
    interstitial = basis.fields.gvectors.transfer(basis.wave_grid.gvectors, np.sum(wave_densities, axis=0))
    density = Density({LOCAL: basis.fields.join(interstitial, inside)})
    for projector in potential.projectors:
        projection, core_projection = effective.projections(projector.atom, form.muffin_tins.orbitals(projector))
        # The columns carry √(w_k f), so the product below is the density matrix Σ w_k f ⟨p_a|ψ⟩⟨ψ|p_b⟩, or its real
        # part, for the projector's orbitals p.
        projected = np.hstack([projection @ columns(projector.atom), np.sqrt(core_occupation) * core_projection])
        density[projector] = projected @ projected.T
    if KINETIC in potential:
        # Σ w_k f λ = (1 + potential[KINETIC]) T + ⟨V, ρ⟩ gives the kinetic energy T. ⟨V, ρ⟩ is over the other parts.
        band_energy = np.vdot(weights[kspins], spectrum.eigenvalues[kspins])
        density[KINETIC] = (band_energy - potential @ density) / (1 + potential[KINETIC])
    return density


def fermi_level_dos(basis: Basis, spectrum: Spectrum) -> Array:
    """Return the Fourier coefficients of the local density of states just below the Fermi level.

    It is Σ w_k f g(μ - λ) |ψ|², where μ is the Fermi level and g is half a Gaussian of width `_WINDOW` and area 1.
    States above μ get g(0). Only the interstitial part is summed, and it is scaled up to stand for the patches' share
    too. That is rough, but it serves only the mixer's preconditioner (`screening.py`).
    """
    problem, occupations, fields = spectrum.problem, spectrum.occupations, basis.fields
    assert occupations is not None
    depths = np.maximum(occupations.fermi_level - spectrum.eigenvalues, 0) / _WINDOW
    window = np.exp(-0.5 * depths**2) / (_WINDOW * np.sqrt(np.pi / 2))
    weights = problem.layout.weights[:, None] * occupations.numbers * window

    def kspin_dos(kspin: int, wavefunctions: Wavefunctions) -> Array:
        band_weights = wavefunctions.of_bands(weights[kspin])
        near = np.flatnonzero(band_weights > _FAINT * weights.max())
        return wavefunctions.space.wave_density(wavefunctions.coefficients[:, near] * np.sqrt(band_weights[near]))

    dos_g = sum(spectrum.solvers.map(kspin_dos), np.zeros(basis.wave_grid.gvectors.size, complex))
    dos_g = problem.team.total(dos_g.view(float)).view(complex)
    interstitial = fields.interstitial_dual(fields.gvectors.transfer(basis.wave_grid.gvectors, dos_g))
    integral = max(interstitial[fields.gvectors.zero].real, 1e-30)
    # Scale the result so that its integral over the cell, Ω times its coefficient at G = 0, is the weights' sum.
    return np.asarray(interstitial * weights.sum() / (fields.gvectors.cell.volume * integral))
