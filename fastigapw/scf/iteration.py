"""One step on one basis: from a density to its potential, the states of that potential, and the energy.

The energy is that of Harris and Foulkes, Σ f λ - ∫ρ V[ρ] + E[ρ] - TS at the input density ρ. Its error is of
second order in the density's.
"""

import math
from dataclasses import replace

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.bases.recipe import Recipe
from fastigapw.hybrid.form import Potential
from fastigapw.model.derivatives import Derivatives
from fastigapw.model.kpoints import KPoints
from fastigapw.model.model import SPIN_SIGNS
from fastigapw.scf.density import density_of
from fastigapw.scf.equations import energy_terms
from fastigapw.scf.forces import energy_derivatives
from fastigapw.scf.guess import carried_density, starting_density
from fastigapw.scf.shells import NarrowShells
from fastigapw.scf.solution import Problem, Solution, Start
from fastigapw.scf.spectrum import Spectrum


class Iteration:
    def __init__(self, problem: Problem, recipe: Recipe, start: Start | None) -> None:
        self.problem = problem
        self.form = problem.discretiser(recipe)
        self.basis = self.form.basis
        self.spectrum = Spectrum(problem, self.form, start)
        self._terms = energy_terms(self.form, self.spectrum.inverse_at_gamma)
        self.density: Reals | None = None
        if problem.equation.is_self_consistent and start is not None and start.density is not None:
            self.density = carried_density(self.basis, start.basis, start.density)
        elif problem.equation.is_self_consistent:
            self.density = starting_density(self.basis)
        self._potentials: list[Potential] | None = None
        self._load = np.empty(0)
        self._parts: dict[str, float] = {}

    def move_to(self, density: Reals) -> None:
        self.density, self._potentials = density, None

    def sample(self, kpoints: KPoints) -> None:
        """Go on with other k-points, in the same potential."""
        last = self.solution([], 0.0, None)
        self.problem, start = replace(self.problem, kpoints=kpoints), last.as_start(kpoints)
        last.release()
        if self._potentials is not None and len(self._potentials) != self.problem.channels:
            self._potentials = None
        wanted, self.spectrum = self.spectrum.wanted, Spectrum(self.problem, self.form, start)
        self.spectrum.wanted, self.spectrum.most_steps = wanted, last.eigensolver_steps
        self.spectrum.applications = last.applications

    def output_density(self, shells: NarrowShells) -> tuple[Reals, Reals]:
        assert self._potentials is not None
        return density_of(self.basis, self.spectrum, self._potentials, shells)

    def solve_states(self, goal: float, empty_goal: float) -> None:
        """To within `goal` in the eigenvalues, or `empty_goal` for empty states."""
        stopwatch = self.problem.stopwatch
        if self._potentials is None:
            with stopwatch.stage("setup" if self.density is None else "potential"):
                self._potentials = self._build_potentials()
        with stopwatch.stage("eigensolver"):
            self.spectrum.solve(self._potentials, goal, empty_goal)

    def _build_potentials(self) -> list[Potential]:
        if self.density is None:
            return [self.form.external_potential]
        density = self.density
        energies, loads = zip(*(term(density) for term in self._terms.values()), strict=True)
        self._load = load = sum(loads[1:], loads[0])
        # The band energy is added to the first part once the states are known.
        self._parts = {
            "kinetic": self.form.relativistic_tail - float(np.vdot(load, density)),
            **dict(zip(self._terms, energies, strict=True)),
        }
        signs = SPIN_SIGNS[: self.problem.channels, : len(load)]
        return [self.form.solved_potential(own) for own in signs @ load]

    def derivatives(self) -> Derivatives:
        assert self.density is not None
        with self.problem.stopwatch.stage("forces"):
            return energy_derivatives(self.form, self.spectrum, self._terms.values(), self._load, self.density)

    def occupied_sum(self, values: Reals) -> float:
        """Σ weight · filling · value."""
        return float(self.problem.row_weights @ (self.spectrum.filling * values).sum(axis=1))

    @property
    def energy_parts(self) -> dict[str, float]:
        parts = dict(self._parts)
        parts["kinetic"] += self.occupied_sum(self.spectrum.values)
        if self.spectrum.occupations is not None:
            parts["entropy"] = self.spectrum.occupations.entropy_term
        return parts

    def solution(self, history: list[dict[str, float]], scf_error: float, failure: str | None) -> Solution:
        spectrum = self.spectrum
        parts = None if self.density is None else self.energy_parts
        # Only the natural preconditioner turns a residual into an error of the eigenvalue.
        is_natural = self.problem.job.solver.preconditioner == "schur"
        errors = spectrum.lifts + (spectrum.errors if is_natural else 0)
        return Solution(
            discretisation=self.form,
            kpoints=self.problem.kpoints,
            found=spectrum.found,
            unknowns=spectrum.unknowns,
            eigenvalues=spectrum.values,
            density=self.density,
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
