"""The eigenproblem at one k-point, solved again and again as the potential changes."""

import numpy as np

from fastigapw.arrays import Array, Reals
from fastigapw.errors import InputError
from fastigapw.hybrid.form import Potential
from fastigapw.hybrid.space import Hamiltonian, HybridSpace, Space
from fastigapw.settings import SolverSettings
from fastigapw.solvers.eigenpairs import Eigenpairs, Eigensolver, Target, column_products, rayleigh_ritz
from fastigapw.solvers.lobpcg import lobpcg
from fastigapw.solvers.preconditioners import KineticInverse, make_preconditioner
from fastigapw.solvers.primme_solver import primme_eigenpairs

_EIGENSOLVERS: dict[str, Eigensolver] = {"lobpcg": lobpcg, "primme": primme_eigenpairs}
_MORE_GUARDS = 3
_NOISE = 0.03  # in a new start, so that no symmetry class is absent from it


def guard_count(wanted: int) -> int:
    return 2 + wanted // 12


class KPointSolver:
    """`states` start the next solve. `seed` makes the run the same whichever thread or rank has this k-point."""

    def __init__(self, space: Space, settings: SolverSettings, seed: int, states: Array | None, guarded: bool) -> None:
        self.space, self.settings, self.seed, self.states = space, settings, seed, states
        self.guarded = guarded
        self.kinetic = KineticInverse(space)

    def solve(self, potential: Potential, goals: Reals, enough: float, is_final: bool = False) -> Eigenpairs:
        """Find one state for each goal: the error allowed to its eigenvalue. If progress stops, `enough` will do.

        Unless the solve `is_final`, the goals hold even where the user's `solver.tolerance` is looser.
        """
        space, wanted = self.space, len(goals)
        if wanted > space.size:
            raise InputError(f"solver.states: {wanted} states are needed, but the basis has only {space.size} unknowns")
        hamiltonian = space.hamiltonian(potential)
        count = min(wanted + self.guarded * guard_count(wanted), space.size)
        if self.states is None or self.states.shape[1] < count:
            self.states = self._start(hamiltonian, wanted, count)
        if self.states.shape[1] < wanted:
            raise InputError(f"solver.states: the basis has too few independent functions for {wanted} states")
        precondition = make_preconditioner(self.settings.preconditioner, hamiltonian, self.kinetic)
        start = np.ascontiguousarray(self.states[:, : count + self.guarded * _MORE_GUARDS])
        pairs = _EIGENSOLVERS[self.settings.name](
            hamiltonian.apply, precondition, start, self._target(goals, enough, is_final)
        )
        self.states = pairs.vectors
        self._check_ghosts(pairs.vectors[: space.wave_count, :wanted])
        return pairs

    def _target(self, goals: Reals, enough: float, is_final: bool) -> Target:
        bound, is_natural = self.settings.tolerance, self.settings.preconditioner == "schur"
        steps, patience = self.settings.max_iterations or (300 if is_natural else 3000), 4 if is_natural else 50
        if bound is None and is_natural:
            return Target(goals, enough, False, steps, patience)
        residuals = np.maximum(0.1 * np.sqrt(goals), 1e-10)
        if bound is None:
            return Target(residuals, 0.1 * np.sqrt(enough), True, steps, patience)
        return Target(np.minimum(bound, np.where(is_final, bound, residuals)), bound, True, steps, patience)

    def _check_ghosts(self, waves: Array) -> None:
        """The waves of a normalised state have huge coefficients only if they all but cancel in Ω_out."""
        form = self.space.discretisation
        if column_products(waves, waves).max() >= form.ghost_limit:
            raise InputError(
                f"basis.cutoff: the plane waves are so nearly dependent outside the patches that {form.ghost_cause} "
                "gives a ghost state; lower the cutoff or basis.half_width"
            )

    def _start(self, hamiltonian: Hamiltonian, wanted: int, count: int) -> Array:
        """The best states in the span of the present ones, the slowest waves and states bound in the patches."""
        space, potential = self.space, hamiltonian.potential
        random = np.random.default_rng(self.seed)
        if isinstance(space, HybridSpace):
            trials = self._hybrid_trials(space, potential, count, random)
        else:
            trials = random.standard_normal((space.size, min(2 * count, space.size))).astype(space.dtype)
            for _ in range(2):
                level = np.full(trials.shape[1], potential.level)
                trials = self.kinetic(potential, hamiltonian.apply(trials)[1], level)
                trials = np.linalg.qr(trials)[0]
        if self.states is not None:
            trials = np.hstack([self.states, trials])
        trials = np.ascontiguousarray(trials)
        values, coefficients, _ = rayleigh_ritz(trials, *hamiltonian.apply(trials))
        # A wanted state converges slowly if the block ends in the middle of its cluster.
        close = np.searchsorted(values, values[:wanted][-1] + 0.4 * self.kinetic.least_shift)
        return trials @ coefficients[:, : np.clip(close, count, count + _MORE_GUARDS)]

    def _hybrid_trials(
        self, space: HybridSpace, potential: Potential, count: int, random: np.random.Generator
    ) -> Array:
        kinetic = space.waves.kinetic
        slowest = np.argsort(kinetic, kind="stable")[: count + 4]
        waves = np.zeros((space.wave_count, len(slowest)), space.dtype)
        if len(slowest):
            envelope = 1 / (1 + (kinetic / (kinetic[slowest[-1]] + self.kinetic.least_shift)) ** 2)
            waves += _NOISE / np.linalg.norm(envelope) * envelope[:, None] * random.standard_normal(waves.shape)
            waves[slowest, np.arange(len(slowest))] += 1
        trials = [self.kinetic.extend(space, potential, waves, potential.level + kinetic[slowest])]
        for block, rows, charge in zip(potential.blocks, space.slices, space.basis.model.charges, strict=False):
            bound = block.trial_states(charge, count)
            trials.append(np.zeros((space.size, bound.shape[1]), space.dtype))
            trials[-1][rows] = bound
        missing = count + 2 - sum(block.shape[1] for block in trials)
        if missing > 0:
            trials.append(random.standard_normal((space.size, missing)).astype(space.dtype))
        return np.hstack(trials)
