"""The one loop that solves every model on a given basis. A linear model leaves it after one eigensolve.

The energy is that of Harris and Foulkes, Σ f λ - ∫ρ V[ρ] + E[ρ] - TS at the input density ρ. Its error is of
second order in the density's.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.operators.discretisation import Discretisation
from fastigapw.scf.density import Symmetriser, density_of
from fastigapw.scf.guess import carried_density, particle_count, starting_density
from fastigapw.scf.mixing import Mixer
from fastigapw.scf.screening import Kerker
from fastigapw.scf.solution import Problem, Solution, Start
from fastigapw.scf.spectrum import Spectrum
from fastigapw.scf.terms import energy_terms
from fastigapw.settings import BasisSettings

Observer = Callable[[Solution], None]

_log = logging.getLogger("fastigapw")
_DEPTH = 12
_LOOSE = 1e-4  # the error allowed to empty states until they are reported
_PATIENCE = 25  # steps without a new least residual
_SOLVER_SAFETY = 3.0  # r†P⁻¹r is below the error where the next level is close


def solve(problem: Problem, settings: BasisSettings, start: Start | None, observer: Observer | None = None) -> Solution:
    """`observer` sees the state after each SCF step."""
    if problem.job.model.kind == "linear":
        return solve_at_fixed_density(problem, settings, start, 0.1)
    with problem.stopwatch.stage("setup"):
        iteration = _Iteration(problem, settings, start)
    return iteration.converge(observer)


def solve_at_fixed_density(problem: Problem, settings: BasisSettings, start: Start | None, slack: float) -> Solution:
    """One eigensolve in the potential of the start's density, to `slack` times the basis's precision."""
    with problem.stopwatch.stage("setup"):
        iteration = _Iteration(problem, settings, start)
    precision = iteration.form.basis.precision
    iteration.step(slack * precision, _LOOSE if start and start.is_close else precision)
    return iteration.solution(iteration.spectrum.failure)


class _Iteration:
    def __init__(self, problem: Problem, settings: BasisSettings, start: Start | None) -> None:
        self.problem, self.model = problem, problem.job.model
        self.form: Discretisation = problem.discretiser(settings)
        basis = self.form.basis
        self.external = self.form.external_load
        self.spectrum = Spectrum(problem, self.form, start)
        self.terms = energy_terms(self.form, self.spectrum.inverse_at_gamma)
        self.density: Reals | None = None
        self.is_warm = start is not None and bool(start.states)
        if self.terms and start is not None and start.density is not None:
            self.density = carried_density(basis, start.basis, start.density)
        elif self.terms:
            self.density = starting_density(basis)
        self.history: list[dict[str, float]] = []
        self.parts: dict[str, float] | None = None
        self.scf_error = 0.0

    def step(self, goal: float, empty_goal: float) -> None:
        """The states and the energy for the present density."""
        stopwatch, spectrum, density = self.problem.stopwatch, self.spectrum, self.density
        with stopwatch.stage("potential" if self.terms else "setup"):
            load, energies = self.external.copy(), {}
            for name, term in self.terms.items() if density is not None else ():
                energies[name], own = term(density)
                load += own
            self.potential = self.form.potential(load)
        with stopwatch.stage("eigensolver"):
            spectrum.solve(self.potential, goal, empty_goal)
        if density is not None:
            band = float(self.problem.kpoints.weights @ (spectrum.filling * spectrum.values).sum(axis=1))
            self.parts = {"kinetic": band - float(load @ density), "external": float(self.external @ density)}
            self.parts.update(energies)
            if self.model.kind == "kohn-sham":
                self.parts["ion_ion"] = self.form.ion_energy
            if spectrum.occupations is not None:
                self.parts["entropy"] = spectrum.occupations.entropy_term

    def solution(self, failure: str | None) -> Solution:
        spectrum = self.spectrum
        error = 0.0
        if self.problem.job.solver.preconditioner == "schur":
            weighted = float(self.problem.kpoints.weights @ (spectrum.filling * spectrum.errors).sum(axis=1))
            is_per_atom = self.model.kind == "kohn-sham"
            error = weighted / len(self.model.charges) if is_per_atom else max(weighted, float(spectrum.errors.max()))
        return Solution(
            self.form,
            self.problem.kpoints,
            spectrum.states,
            spectrum.unknowns,
            spectrum.values,
            self.density,
            spectrum.occupations,
            None if self.parts is None else math.fsum(self.parts.values()),
            self.parts,
            list(self.history),
            spectrum.most_steps,
            spectrum.applications,
            _SOLVER_SAFETY * error + self.scf_error,
            failure,
        )

    def _residual_error(self, residual: float, size: float) -> float:
        """About what a density residual leaves in the reported measure; `size` is the density's norm."""
        if self.model.kind == "kohn-sham":
            return 30 * residual**2 / len(self.model.charges)
        return residual * (max(abs(self.model.coupling) * size, 0.3) if self.model.kind == "gross-pitaevskii" else 1.0)

    def _default_tolerance(self, size: float) -> float:
        precision = self.form.basis.precision
        if self.model.kind != "kohn-sham":
            return precision / self._residual_error(1.0, size)
        # The eigenvalues are of first order in the residual, and should be as good as the energy.
        return min(30 * precision, math.sqrt(precision / 30)) * math.sqrt(len(self.model.charges))

    def _mixer(self) -> Mixer:
        settings = self.problem.job.scf
        if settings.mixing == "linear":
            return Mixer(settings.damping or 0.5, 0)
        damping = 0.8
        if self.model.kind == "gross-pitaevskii":
            cell = self.model.cell
            damping = 1 / (1 + 4 * abs(self.model.coupling) / cell.volume * (cell.length / (2 * np.pi)) ** 2)
        return Mixer(settings.damping or damping, _DEPTH)

    def converge(self, observer: Observer | None) -> Solution:
        problem, spectrum, basis, settings = self.problem, self.spectrum, self.form.basis, self.problem.job.scf
        fields, precision, weights = basis.fields, basis.precision, problem.kpoints.weights
        with problem.stopwatch.stage("setup"):
            symmetrise = problem.kpoints.symmetry and Symmetriser(basis, problem.kpoints.symmetry)
        mixer, kerker = self._mixer(), None
        most_steps = settings.max_iterations or (100 if settings.mixing == "anderson" else 500)
        goal, least, least_step = 1e-2 * precision if self.is_warm else 1e-5, math.inf, 0
        while True:
            assert self.density is not None
            self.step(goal, max(goal, _LOOSE))
            with problem.stopwatch.stage("density"):
                occupied = [(*pair, weights[k] * spectrum.filling[k]) for k, pair in spectrum.states.items()]
                output = density_of(basis, occupied, problem.team)
                residual = (symmetrise(output) if symmetrise else output) - self.density
                weighted = fields.load(residual)
                change = problem.team.agree(math.sqrt(abs(residual @ weighted)))
                if not self.history:
                    size = problem.team.agree(math.sqrt(abs(output @ fields.load(output))))
            energy = math.fsum((self.parts or {}).values())
            self.history.append({"energy": energy, "residual": change})
            self.scf_error = self._residual_error(change, size)
            count = len(self.history)
            _log.info("SCF step %d: energy %.10f, density residual %.1e", count, energy, change)
            if settings.tolerance is not None:
                is_settled = change <= settings.tolerance
            else:
                is_settled = change <= max(self._default_tolerance(size), 1e-11 * size)
            # Loose eigensolves can leave the states, and so the density, unchanged.
            needed = (0.1 * max(change, settings.tolerance or 0.0)) ** 2 / particle_count(basis)
            is_settled = is_settled and (goal <= max(100 * needed, 1e-20) or problem.job.solver.tolerance is not None)
            if change < 0.9 * least:
                least, least_step = change, count
            failure = None if is_settled else _why_stop(change, count, count - least_step, most_steps)
            if is_settled or failure or spectrum.failure:
                break
            if observer is not None:
                observer(self.solution(f"the SCF loop had reached a density residual of {change:.1e}"))
            with problem.stopwatch.stage("density"):
                step = None
                if settings.mixing == "anderson" and spectrum.occupations and spectrum.occupations.band_gap == 0:
                    kerker = kerker or Kerker(fields)
                    step = kerker(residual, weighted)
                self.density = mixer.next(self.density, residual, weighted, step)
            goal = max(min(goal, (0.01 * change) ** 2 / particle_count(basis)), 1e-24)
        if is_settled and not spectrum.failure and spectrum.errors.max() > precision:
            self.step(min(goal, precision), precision)
        solution = self.solution(spectrum.failure or failure)
        if observer is not None:
            observer(solution)
        return solution


def _why_stop(change: float, count: int, idle: int, most_steps: int) -> str | None:
    hint = "lower scf.damping, or raise model.smearing if levels cross at the Fermi level"
    if not math.isfinite(change):
        return f"the SCF loop diverged at step {count}; {hint}"
    if idle >= _PATIENCE:
        return f"the SCF loop stalled at a density residual of {change:.1e} after {count} steps; {hint}"
    if count >= most_steps:
        return f"the SCF loop had a density residual of {change:.1e} after {count} steps; raise scf.max_iterations, or {hint}"
    return None
