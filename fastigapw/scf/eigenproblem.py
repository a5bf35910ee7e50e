"""The eigenproblem of one k-spin, solved again in each new potential from the states of the last."""

from dataclasses import dataclass, replace

import numpy as np

from fastigapw.arrays import Array, Reals
from fastigapw.errors import InputError
from fastigapw.hamiltonian.hamiltonian import MORE_BUFFER_BANDS, EffectivePotential, Hamiltonian
from fastigapw.hamiltonian.paper_preconditioners import preconditioner_named
from fastigapw.hamiltonian.space import Space
from fastigapw.hamiltonian.wavefunctions import Wavefunctions
from fastigapw.model.symmetry import Inversion
from fastigapw.settings import SolverSettings
from fastigapw.solvers.davidson import davidson
from fastigapw.solvers.eigenpairs import Eigenpairs, Eigensolver, Target, column_products, too_few_functions
from fastigapw.solvers.lobpcg import lobpcg
from fastigapw.solvers.primme_solver import primme_eigenpairs

_EIGENSOLVERS: dict[str, Eigensolver] = {"lobpcg": lobpcg, "primme": primme_eigenpairs}
# The default limit on the eigensolver's steps, and the steps without progress after which a looser tolerance will do.
# The paper's preconditioners converge far more slowly than "schur". All four numbers are choices.
_SCHUR_STEPS, _OTHER_STEPS = (300, 4), (3000, 50)
# An eigenvalue's error goes as its residual squared. So the residual may be `_RESIDUAL_FACTOR` × √tolerance, but is
# not asked to go below `_LEAST_RESIDUAL`, which keeps clear of rounding. The factor is a choice.
_RESIDUAL_FACTOR, _LEAST_RESIDUAL = 0.1, 1e-10


def buffer_count(wanted: int) -> int:
    """Return how many buffer bands go with `wanted` states. They speed up the highest, and need not converge."""
    return 2 + wanted // 12


@dataclass(eq=False)
class KPointSolver:
    """Solves H x = λ M x for one k-spin, and keeps the states to start the next solve.

    M is the overlap matrix. `space` is uncondensed: it has all the patches' functions, which the potential may reduce
    to augmented waves and local orbitals. At first the `wavefunctions` may be of another basis. `seed` makes the run
    the same whichever thread or rank has this k-point. `inversion` is an inversion symmetry of the potential.
    """

    space: Space
    settings: SolverSettings
    seed: int = 0
    wavefunctions: Wavefunctions | None = None
    has_buffer: bool = True
    inversion: Inversion | None = None

    def solve(
        self, potential: EffectivePotential, tolerances: Reals, enough: float, is_final: bool = False
    ) -> Eigenpairs:
        """Find one band for each of the `tolerances` on the eigenvalues.

        If progress stops, the looser tolerance `enough` will do. Unless the solve `is_final`, the tolerances hold even
        where the user's `solver.tolerance` is looser.
        The values and errors returned include the cores that the potential has set aside; the vectors do not.
        """
        hamiltonian, settings = potential.at(self.space, self.inversion), self.settings
        space, cores = hamiltonian.space, hamiltonian.space.core_levels
        wanted = max(len(tolerances) - len(cores), 1)
        if wanted > space.size:
            cure = "set basis.condensation = false" if len(cores) else "refine it"
            shortage = f"{wanted} states are needed, but the basis has only {space.size} unknowns"
            raise InputError(f"solver.states: {shortage}; {cure}")
        if settings.name == "lapack" or (self._is_free_to_choose and hamiltonian.is_small(wanted)):
            pairs = hamiltonian.dense_eigenpairs(wanted)
        else:
            pairs = self._iterate(hamiltonian, self._target(tolerances[-wanted:], enough, is_final))
        self._refuse_ghosts(pairs.vectors[: space.wave_count, :wanted])
        values = np.append(cores, pairs.values)
        # A valence state may lie below another atom's core level, so the two are sorted together. Band n is entry
        # `order[n]` of the cores followed by the vectors, and the buffer bands stay last.
        order = np.argsort(values[: len(cores) + wanted], kind="stable")
        with_buffer = np.append(order, np.arange(len(order), len(values)))
        reached = float(min(tolerances.min(), pairs.errors.max()))
        self.wavefunctions = Wavefunctions(space, pairs.vectors, with_buffer, reached)
        shifts = space.regulariser_shifts(pairs.vectors[:, :wanted])
        errors, shifts = (np.append(0 * cores, of_states)[order] for of_states in (pairs.errors, shifts))
        return replace(pairs, values=values[order], errors=errors, regulariser_shifts=shifts)

    @property
    def _is_free_to_choose(self) -> bool:
        """Whether the program may choose the eigensolver. All keys but `solver.states` ask for a plain iteration."""
        return self.settings == SolverSettings(states=self.settings.states)

    def _iterate(self, hamiltonian: Hamiltonian, target: Target) -> Eigenpairs:
        """Run the iterative eigensolver from the last states, adding trial states if those are too few."""
        space, wanted, settings = hamiltonian.space, len(target.tolerances), self.settings
        count = min(wanted + (buffer_count(wanted) if self.has_buffer else 0), space.size)
        states = self.wavefunctions.in_space(space) if self.wavefunctions else np.empty((space.size, 0), space.dtype)
        is_enough = states.shape[1] >= min(count, wanted + 1)  # one buffer band will do, if it saves a new start
        if self._is_free_to_choose and (corrector := hamiltonian.corrector()):
            start = states[:, :count] if is_enough else hamiltonian.with_trials(states, count, self.seed)
            pairs = davidson(hamiltonian.apply, corrector, np.ascontiguousarray(start), count, target, not is_enough)
            if pairs.converged:
                return pairs
            states = pairs.vectors  # LOBPCG goes on from here, as it is slower but withstands more rounding
        elif not is_enough:
            states = hamiltonian.start(states, wanted, count, self.seed)
        if states.shape[1] < wanted:
            raise too_few_functions(wanted)
        start = np.ascontiguousarray(states[:, : count + (MORE_BUFFER_BANDS if self.has_buffer else 0)])
        precondition = preconditioner_named(settings.preconditioner, hamiltonian)
        return _EIGENSOLVERS[settings.name or "lobpcg"](hamiltonian.apply, precondition, start, target)

    def _target(self, tolerances: Reals, enough: float, is_final: bool) -> Target:
        """Return the eigensolver's stopping rule.

        Only the default preconditioner, "schur", gives the eigenvalues' errors. With others the residuals are bounded.
        """
        bound, is_schur = self.settings.tolerance, self.settings.preconditioner == "schur"
        default_steps, patience = _SCHUR_STEPS if is_schur else _OTHER_STEPS
        steps = self.settings.max_iterations or default_steps
        if bound is None and is_schur:
            return Target(tolerances, enough, False, steps, patience)
        residuals = np.maximum(_RESIDUAL_FACTOR * np.sqrt(tolerances), _LEAST_RESIDUAL)
        if bound is None:
            return Target(residuals, _RESIDUAL_FACTOR * np.sqrt(enough), True, steps, patience)
        return Target(np.minimum(bound, np.where(is_final, bound, residuals)), bound, True, steps, patience)

    def _refuse_ghosts(self, waves: Array) -> None:
        """Raise an error for a ghost state, whose huge plane-wave coefficients nearly cancel in the interstitial.

        A ghost comes from the near dependence of the plane waves there, and not from linearisation as in LAPW.
        """
        form = self.space.form
        if column_products(waves, waves).max() >= form.ghost_limit:
            raise InputError(
                f"basis.cutoff: the plane waves are so nearly dependent outside the patches that {form.ghost_cause} "
                "gives a ghost state; lower the cutoff or basis.half_width"
            )
