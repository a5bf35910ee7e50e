"""The derivatives of the energy by the positions and the strain.

The energy is that of Harris and Foulkes, with the potential V held in the dual basis (`spaces/fields.py`):

    E = Σ w_k f λ[V] - ∫ρV + Σ_t E_t[ρ].

w_k is a k-point's weight, f an occupation number and λ an eigenvalue. The E_t are the terms in `terms/`: external,
Hartree, exchange-correlation, ion-ion and any others. For a position or a strain τ, the chain rule gives

    dE/dτ = ∂(Σ w_k f λ)/∂τ + Σ_t ∂E_t/∂τ + Σ_G (∂E/∂ρ_G)(dρ_G/dτ) + Σ_G (∂E/∂V_G)(dV_G/dτ).

∂/∂τ is taken at fixed coefficients of the states, ρ and V, so ∫ρV does not change. In LAPW's words, the first part
(`band_derivatives`) has the Pulay and surface terms, and the second has the Hellmann-Feynman force. There is no core
correction, as the cores are in the same basis and move with their spheres.

The sums over the interstitial Fourier coefficients would vanish if E were stationary in them, and it nearly is:

    ∂E/∂ρ_G = Σ_t ∂E_t/∂ρ_G - V_G    is not zero, as the potential is cut at G_max;
    ∂E/∂V_G = (ρ_out - ρ)_G          is the residual at which the SCF loop stopped.

The true dρ_G/dτ and dV_G/dτ would need a response calculation. They are approximated by a model in which each atom
carries the nearby part of ρ and V rigidly with it (`carried_along` in `bases/geometry.py`). That is exact when all
atoms move together, which keeps the forces' sum at zero.
"""

from collections.abc import Iterable
from typing import NamedTuple, cast

import numpy as np

from fastigapw.arrays import Array, in_precision_of
from fastigapw.bases.discretisation import Discretisation
from fastigapw.hamiltonian.dg import DGHamiltonian
from fastigapw.hamiltonian.wavefunctions import Wavefunctions
from fastigapw.model.derivatives import Derivatives
from fastigapw.model.symmetry import model_symmetry, primitive_symmetry
from fastigapw.scf.solution import Problem
from fastigapw.scf.spectrum import Spectrum
from fastigapw.spaces.density import Density, Potential
from fastigapw.terms.term import Term

_EMPTY = 1e-13  # a state with a smaller weight is left out
_PRODUCT_SCALE = 0.5  # 1/hartree: any value gives the same product, and one near 1/(kinetic energy) rounds least


class _BandTerms(NamedTuple):
    """One k-spin's sums over its states, with the weights w_k f.

    `derivatives` has those through the surface moments, and two parts of the strain's: w ∫Θ Re ψ*∂_α∂_βψ, and the
    dilution of ∫ΘV|ψ|². `fields_g` has the Fourier coefficients of w|ψ|², and of ½w|∇ψ|² - λ|ψ|².
    """

    derivatives: Derivatives
    fields_g: Array


def energy_derivatives(
    form: Discretisation,
    spectrum: Spectrum,
    terms: Iterable[Term],
    potential: Potential,
    density: Density,
    output: Density | None,
) -> Derivatives:
    """Return the energy's derivatives by the positions and the strain, averaged over the symmetry.

    `density` is the input ρ, `potential` is V[ρ], and `spectrum` has the states in V. `output` is their density ρ_out.
    If it is None, the correction for the residual is left out.
    """
    geometry, split = form.muffin_tins.geometry, form.basis.fields.split
    potential_g, density_g = split(potential.local)[0], split(density.local)[0]
    total = band_derivatives(form, spectrum)
    by_density = -potential_g  # this becomes ∂E/∂ρ_G
    for by_geometry, of_term in spectrum.problem.team.deal(lambda term: term.derivatives(density), terms):
        total, by_density = total + by_geometry, by_density + of_term
    # Each pair is a Fourier series that moves with the atoms, and the energy's derivative by its coefficients.
    carried = list(zip(density_g, by_density, strict=True))
    if output is not None:
        carried += zip(potential_g, split(output.local)[0] - density_g, strict=True)
    total = sum((geometry.carried_along(*pair) for pair in carried), total)
    return spectrum.problem.team.agree(_symmetrised(total, spectrum.problem))


def _symmetrised(derivatives: Derivatives, problem: Problem) -> Derivatives:
    """Average over the k-points' symmetry, which completes the sum over the irreducible ones, then the crystal's.

    The mean over the crystal's operations matters only if the k-points lack some of the symmetry. It is a projection,
    so the derivative along any move or strain that keeps the symmetry stays that of the energy.
    """
    derivatives, model = derivatives.symmetrised(problem.kpoints.symmetry), problem.job.model
    if not problem.job.kpoints.symmetry:  # this is the input's switch, while `problem.kpoints.symmetry` is a group
        return derivatives
    # A supercell may lack rotations that its primitive cell has. The primitive cell's operations read the force on just
    # one of each set of translated atoms, so the supercell's own operations first make those forces equal.
    return derivatives.symmetrised(model_symmetry(model)).symmetrised(primitive_symmetry(model)[1])


def band_derivatives(form: Discretisation, spectrum: Spectrum) -> Derivatives:
    """Return the derivatives of the band energy Σ w_k f λ, with the potential's dual coefficients held fixed.

    They are those of Σ w_k f x†(H - λM)x at fixed coefficients x and fixed λ, where M is the overlap matrix. With ψ the
    plane-wave part of a state, what depends on the geometry is the sum over the states of

        ∫Θ(½w|∇ψ|² - λ|ψ|²) + wσ∮|ψ|² + ∫ΘV|ψ|² + terms in the surface moments of ψ.

    Θ is the step function, σ the DG penalty, and w the uniform factor on the kinetic energy (`hamiltonian/form.py`),
    which is unrelated to w_k. The surface moments are the spherical harmonics of ψ on each sphere. The formula assumes
    `DGForm.flux` = 1, as spheres have, so that the flux adds nothing between two plane waves. The regulariser's
    derivative is left out as negligible.

    Θ and the surfaces move with the atoms. A strain ε also changes each k + G and the volume Ω, which adds

        -w ∫Θ Re(∂_αψ* ∂_βψ) - δ_αβ × (the three integrals above)

    to ∂E/∂ε_αβ. The second part is the *dilution*: |ψ|² goes as 1/Ω, as each wave is normalised over the cell.
    ∫ΘV|ψ|² changes by dilution alone, because the fixed dual coefficients of V already hold Θ.

    The identity Re ∂_αψ* ∂_βψ = ½ ∂_α∂_β|ψ|² - Re ψ* ∂_α∂_βψ spares the transforms of the gradient.
    """
    problem, solvers, geometry = spectrum.problem, spectrum.solvers, form.muffin_tins.geometry
    gvectors, weights = form.basis.wave_grid.gvectors, problem.layout.weights[:, None] * spectrum.occupation_numbers

    def kspin_terms(kspin: int, wavefunctions: Wavefunctions) -> _BandTerms:
        hamiltonian, weight = cast(DGHamiltonian, solvers.hamiltonian(kspin)), wavefunctions.of_bands(weights[kspin])
        space, occupied = hamiltonian.space, np.flatnonzero(weight > _EMPTY)
        states = np.ascontiguousarray(wavefunctions.coefficients[:, occupied] * np.sqrt(weight[occupied]))
        eigenvalues = wavefunctions.of_bands(spectrum.eigenvalues[kspin])[occupied]
        through_moments = geometry.through_moments(hamiltonian, states, eigenvalues)
        waves, w = space.rounded(states, wavefunctions.tolerance)[: space.wave_count], space.form.kinetic_weight

        # Only squares can be formed, so Re ψ*φ is taken as (|ψ + sφ|² - |ψ|² - s²|φ|²) / 2s, for φ = (-½wΔ - λ)ψ.
        kinetic = in_precision_of(waves, _PRODUCT_SCALE * (w * space.waves.kinetic[:, None] - eigenvalues)) * waves
        density, of_sum, of_kinetic = map(space.wave_density, (waves, waves + kinetic, kinetic))
        integrand = (of_sum - density - of_kinetic) / (2 * _PRODUCT_SCALE) - w / 4 * gvectors.lengths**2 * density
        by_wave = (space.interstitial_overlap(waves).conj() * waves).real.sum(axis=1, dtype=float)
        tensor = w * (space.waves.vectors.T * by_wave) @ space.waves.vectors
        in_potential = gvectors.cell.volume * float(np.vdot(hamiltonian.potential.interstitial.fourier, density).real)
        derivatives = through_moments.plus_strain(-tensor - in_potential * np.eye(3))
        return _BandTerms(derivatives, np.array([w * density, integrand]))

    zero = Derivatives.of_strain(len(form.basis.patches), 0.0)
    total, sums = zero, np.zeros((2, gvectors.size), complex)
    for derivatives, fields_g in solvers.map(kspin_terms):
        total, sums = total + derivatives, sums + fields_g
    total = sum(problem.team.ranks.exchange(total), zero)
    weighted_density, integrand = problem.team.total(sums.view(float)).view(complex)

    step_function = gvectors.cell.volume * form.step_function.fourier
    by_gvector = (step_function.conj() * weighted_density).real
    of_density = (gvectors.vectors.T * by_gvector) @ gvectors.vectors / 2  # -½w ∫Θ ∂_α∂_β|ψ|²
    # `geometry` has σ without w, which only the states' `space.form` knows. So w comes in with the density.
    penalty, of_penalty = geometry.surface_penalty(gvectors, weighted_density)
    dilution = float(np.vdot(step_function, integrand).real + penalty)
    total += of_penalty + geometry.interstitial_integral(gvectors, integrand)
    return total.plus_strain(of_density - dilution * np.eye(3))
