"""One SCF step on one basis: from an input density to its potential, the states in that, their density, and the energy.

The energy is that of Harris and Foulkes, Σ w_k f λ - ⟨V[ρ], ρ⟩ + E[ρ] - TS at the input density ρ. Its error is of
second order in the density's. w_k is a k-point's weight, f an occupation number, λ an eigenvalue and TS the smearing
times the entropy. E[ρ] is the sum of the terms in `terms/`, and V[ρ] is its derivative. Relativity acts only inside the
patches, and the constant `relativistic_tail`, taken from free atoms, adds its energy beyond them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from fastigapw.arrays import Reals
from fastigapw.bases.discretisation import Shell
from fastigapw.bases.recipe import Recipe
from fastigapw.hamiltonian.hamiltonian import EffectivePotential
from fastigapw.model.derivatives import Derivatives
from fastigapw.model.kpoints import KPoints
from fastigapw.scf.density import density_of
from fastigapw.scf.equations import energies_and_potential, energy_terms
from fastigapw.scf.forces import energy_derivatives
from fastigapw.scf.guess import carried_density, starting_density
from fastigapw.scf.occupations import Occupations, fill_states
from fastigapw.scf.solution import Problem, Solution, Start
from fastigapw.scf.spectrum import Spectrum
from fastigapw.scf.symmetrising import Symmetriser
from fastigapw.spaces.density import Density, Potential


class Ensemble(NamedTuple):
    """Occupied states, by their density ρ, its potential V[ρ], and their Kohn-Sham free energy.

    `kinetic` is the part of that energy which the density does not give: the states' kinetic energy with the
    relativistic tail, less TS.
    """

    density: Density
    potential: Potential
    kinetic: float
    free_energy: float


class Iteration:
    """The present state of the SCF loop on one basis.

    `density` is the input, and `potential` is its potential once that is built. The `linear` model has only a fixed
    external potential, so there both stay empty, and an empty one counts as false.
    """

    def __init__(self, problem: Problem, recipe: Recipe, start: Start | None) -> None:
        self.problem, self.form = problem, problem.discretiser(recipe)
        self.basis, self._terms = self.form.basis, energy_terms(self.form)
        self.spectrum = Spectrum(problem, self.form, start)
        self.density, self.potential = Density(), Potential()
        if problem.equation.is_self_consistent and start is not None and start.density is not None:
            self.density = carried_density(self.basis, start.basis, start.density)
        elif problem.equation.is_self_consistent:
            self.density = starting_density(self.basis)
        self._spin_potentials: list[EffectivePotential] = []  # empty until they are built for the present density
        self._energies: dict[str, float] = {}  # all but Σ w_k f λ and -TS, so "kinetic" is the tail less ⟨V, ρ⟩
        self._symmetriser: Symmetriser | None = None

    def move_to(self, density: Density) -> None:
        """Take a new input density. Its potential is built at the next solve."""
        self.density, self._spin_potentials = density, []

    def sample(self, kpoints: KPoints) -> None:
        """Go on with other k-points, in the same potential."""
        last = self.solution([], 0.0, None)
        self.problem, start = replace(self.problem, kpoints=kpoints), last.as_start(kpoints)
        last.release()
        earlier, self.spectrum, self._symmetriser = self.spectrum, Spectrum(self.problem, self.form, start), None
        self.spectrum.continue_from(earlier)

    def solve_states(self, tolerance: float, empty_tolerance: float) -> None:
        """Find the eigenvalues to a `tolerance`. That of empty states may be as loose as `empty_tolerance`."""
        if len(self._spin_potentials) != self.problem.layout.spins:
            with self.problem.stopwatch.stage("potential" if self.density else "setup"):
                self._spin_potentials = self._build_potentials() if self.density else [self.form.linear_potential]
        with self.problem.stopwatch.stage("eigensolver"):
            self.spectrum.solve(self._spin_potentials, tolerance, empty_tolerance)

    def _build_potentials(self) -> list[EffectivePotential]:
        """Evaluate the energy's terms at the input density, and return the effective potential of each spin."""
        (energies, self.potential), layout = energies_and_potential(self._terms, self.density), self.problem.layout
        self._energies = {"kinetic": self.form.relativistic_tail - self.potential @ self.density, **energies}
        of_spins = (self.potential.mapped(partial(layout.of_spin, spin=spin)) for spin in range(layout.spins))
        return list(map(self.form.effective_potential, of_spins))

    def output_density(self, numbers: Reals, shells: Sequence[Shell] = ()) -> tuple[Density, Reals]:
        """Return the symmetrised density of the last states with these occupation `numbers`.

        Also return each state's weight in each of the `shells`, of shape (k-spins, bands, shells).
        """
        density, shell_weights = density_of(self.form, self.spectrum, self.potential, numbers, shells)
        if (symmetry := self.problem.kpoints.symmetry) is not None:
            self._symmetriser = self._symmetriser or Symmetriser(self.form, symmetry)
            density = self._symmetriser(density)
        return density, shell_weights

    def unsmeared_occupations(self) -> Occupations:
        """Return the occupations of the last states without smearing."""
        model = replace(self.problem.job.model, smearing=0.0)
        return fill_states(model, self.spectrum.eigenvalues, self.problem.kpoints.weights)

    def harris_foulkes(self, occupations: Occupations) -> float:
        """Return the Harris-Foulkes free energy of the last states with these occupations."""
        return math.fsum([*self._energies.values(), self._band_free_energy(occupations)])

    def _band_free_energy(self, occupations: Occupations) -> float:
        """Return Σ w_k f λ - TS."""
        return self._weighted_sum(occupations.numbers * self.spectrum.eigenvalues) + occupations.entropy_term

    def _weighted_sum(self, values: Reals) -> float:
        return float(self.problem.layout.weights @ values.sum(axis=1))

    def occupied_sum(self, values: Reals) -> float:
        """Return Σ w_k f · value, over an array of shape (k-spins, bands)."""
        return self._weighted_sum(self.spectrum.occupation_numbers * values)

    def output_ensemble(self, occupations: Occupations, density: Density | None = None) -> Ensemble:
        """Return the ensemble of the last states with these occupations. Their `density` may be known."""
        density = density or self.output_density(occupations.numbers)[0]
        kinetic = self._band_free_energy(occupations) - self.potential @ density + self.form.relativistic_tail
        energies, potential = energies_and_potential(self._terms, density)
        return Ensemble(density, potential, kinetic, self.problem.team.agree(math.fsum([kinetic, *energies.values()])))

    def input_ensemble(self, kinetic: float) -> Ensemble:
        """Return the input density's ensemble. `descent.py` mixed it from others, and so knows its `kinetic` part."""
        free_energy = math.fsum([kinetic, *(self._energies[name] for name in self._terms)])
        return Ensemble(self.density, self.potential, kinetic, self.problem.team.agree(free_energy))

    def derivatives(self, output: Density | None = None) -> Derivatives:
        """Return the energy's derivatives by the geometry, corrected for the residual if `output` is given."""
        terms = self._terms.values()
        with self.problem.stopwatch.stage("forces"):
            return energy_derivatives(self.form, self.spectrum, terms, self.potential, self.density, output)

    @property
    def energy_parts(self) -> dict[str, float]:
        parts = dict(self._energies)
        parts["kinetic"] += self.occupied_sum(self.spectrum.eigenvalues)
        if self.spectrum.occupations is not None:
            parts["entropy"] = self.spectrum.occupations.entropy_term
        return parts

    def solution(self, history: list[dict[str, float]], scf_error: float, failure: str | None) -> Solution:
        """Return the present state as a `Solution`. An eigensolver's failure takes the place of the loop's."""
        spectrum, parts = self.spectrum, self.energy_parts if self.density else None
        # Only the default preconditioner turns a residual into an error of the eigenvalue.
        is_schur = self.problem.job.solver.preconditioner == "schur"
        errors = spectrum.regulariser_shifts + (spectrum.errors if is_schur else 0)
        return Solution(
            discretisation=self.form,
            kpoints=self.problem.kpoints,
            wavefunctions=spectrum.solvers.wavefunctions,
            unknowns=spectrum.unknowns,
            eigenvalues=spectrum.eigenvalues,
            density=self.density or None,
            occupations=spectrum.occupations,
            energy=None if parts is None else math.fsum(parts.values()),
            energy_parts=parts,
            history=list(history),
            eigensolver_steps=spectrum.most_steps,
            applications=spectrum.applications,
            eigenvalue_errors=errors,
            band_error=0.0 if parts is None else self.occupied_sum(errors),
            scf_error=scf_error,
            failure=spectrum.failure or failure,
        )
