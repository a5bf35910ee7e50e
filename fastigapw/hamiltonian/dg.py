"""The Hamiltonian on plane waves (a) and all the functions of the patches (b), which `condensed.py` would reduce:

    H = [[H^a, H^c], [H^c†, H^b]],   M = diag(M^a, M^b).

The coupling (c) comes from the discontinuous Galerkin (DG) terms on the patches' surfaces, which `form.py` defines.

The preconditioner is block elimination: each patch is solved on its own, and the plane waves by the Schur complement
S of the kinetic energy (`schur.py`). For a state with the eigenvalue λ and the residuals r, it gives

    c = d S⁻¹ (r_a - H^c B_λ⁻¹ r_b),   x = B_λ⁻¹ (r_b - H^c† c),   where B_λ is about |H^b - λM^b|.

S holds no potential and a single shift s₀, so it is factorised only once. A state whose own shift s is larger gets the
damping d = (T + s₀)/(T + s), which is exact for a wave of the patches' typical kinetic energy T. With no patches, the
preconditioner divides by the shifted kinetic energy.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastigapw.arrays import Array, Indices, Reals, adjoint_product, real_product
from fastigapw.hamiltonian.hamiltonian import EffectivePotential, Hamiltonian, Matrices
from fastigapw.hamiltonian.schur import invert_complement
from fastigapw.hamiltonian.space import FACTOR, DGSpace, consecutive_slices
from fastigapw.model.symmetry import Inversion
from fastigapw.runtime.cache import cached

_NOISE = 0.03  # the norm of the random part of a trial plane wave, so that a start lacks no symmetry class
_SPARE_WAVES, _SPARE_TRIALS = 4, 2  # a start has this many more plane waves, and states in all, than are wanted


def patch_kinetic_energy(radius: float) -> float:
    """Return the scale of kinetic energies in a patch: ½(3/R)², about that of the lowest state in a hard sphere."""
    return 0.5 * (3 / radius) ** 2


class DGPotential(EffectivePotential):
    """The effective potential of one spin, on patches that are not condensed."""

    def at(self, space: DGSpace, inversion: Inversion | None = None) -> DGHamiltonian:
        return DGHamiltonian(space.with_form(self.form), self)


@dataclass(frozen=True, eq=False)
class DGHamiltonian(Hamiltonian):
    space: DGSpace

    @cached
    def wave_matrices(self) -> tuple[Array, Array]:
        """H^a and M^a as dense matrices."""
        operator = self.space.wave_operator
        # `free` is H^a with the surface terms but no potential. A dense operator keeps it, so it is copied.
        free, overlap = operator.matrices()
        return operator.gather(self.potential.interstitial, free.copy() if operator.is_dense else free), overlap

    def _apply_waves(self, waves: Array) -> tuple[Array, Array]:
        """Return H^a c and M^a c."""
        operator = self.space.wave_operator
        if not self.space.slices:
            return operator.apply_without_patches(self.potential.interstitial, waves), waves
        if operator.is_dense:
            return np.dot(self.wave_matrices[0], waves), np.dot(self.wave_matrices[1], waves)
        return operator.apply_by_fft(self.potential.total, waves)

    def apply(self, states: Array) -> tuple[Array, Array]:
        space, count = self.space, self.space.wave_count
        h_states, m_states = np.empty((2, *states.shape), space.dtype)
        h_states[:count], m_states[:count] = self._apply_waves(states[:count])
        for coupling, block, rows in zip(space.couplings, self.potential.blocks, space.slices, strict=True):
            within_patch, m_states[rows] = block.apply(states[rows])
            np.add(within_patch, coupling.to_patch(states[:count]), out=h_states[rows])
            h_states[:count] += coupling.to_waves(states[rows])
        return h_states, m_states

    def matrices(self) -> Matrices:
        from scipy.sparse import block_diag, csr_array

        pairs = [block.matrices() for block in self.potential.blocks] or [(csr_array((0, 0)),) * 2]
        h_b, m_b = (csr_array(block_diag(blocks, format="csr")) for blocks in zip(*pairs, strict=True))
        h_c = [np.zeros((self.space.wave_count, 0)), *(patch.matrix(slice(None)) for patch in self.space.couplings)]
        return Matrices(self.wave_matrices[0], h_b, np.hstack(h_c), self.wave_matrices[1], m_b)

    def diagonal(self) -> Reals:
        patches = [block.matrices()[0].diagonal() for block in self.potential.blocks]
        return np.concatenate([self.space.wave_operator.diagonal(self.potential.total), *patches])

    @property
    def trace_unknowns(self) -> Indices:
        pairs = zip(self.space.slices, self.space.trace_unknowns, strict=True)
        return np.concatenate([np.arange(self.space.wave_count), *(rows.start + within for rows, within in pairs)])

    def trace_block(self) -> Array:
        space, count = self.space, self.space.wave_count
        block = np.zeros((len(self.trace_unknowns),) * 2, space.dtype)
        block[:count, :count] = self.wave_matrices[0]
        touched = space.trace_unknowns
        slices = consecutive_slices(list(map(len, touched)), count)
        for patch, coupling, unknowns, rows in zip(
            self.potential.blocks, space.couplings, touched, slices, strict=True
        ):
            block[:count, rows] = coupling.matrix(unknowns)
            block[rows, rows] = patch.matrices()[0][unknowns][:, unknowns].toarray()
        return block

    def moment_gradients(self, states: Array, eigenvalues: Reals) -> list[Array]:
        """Return ∂⟨H - λM⟩/∂a* = diag(penalties) a + T x, for the forces and the stress.

        a = A†c are the states' surface moments and x their coefficients in the sphere; see `SurfaceMoments` in
        `blocks.py`. Each sphere has one array, of shape (harmonics, states).
        """
        waves = states[: self.space.wave_count]
        pairs = zip(self.space.wave_operator.surfaces, self.space.slices, strict=True)
        return [
            penalties[:, None] * adjoint_product(moments, waves) + real_product(traces, states[rows])
            for (moments, penalties, traces), rows in pairs
        ]

    def extended(self, waves: Array, eigenvalues: Reals) -> Array:
        """Return states with these plane-wave parts c, and about -(H^b - λM^b)⁻¹ H^c† c in each patch."""
        shifts = self.kinetic_energies(eigenvalues)
        pairs = zip(self.potential.blocks, self.space.couplings, strict=True)
        inside = (-block.solve(coupling.to_patch(waves), eigenvalues, shifts) for block, coupling in pairs)
        return np.concatenate([waves, *inside])

    def precondition(self, residuals: Array, eigenvalues: Reals) -> Array:
        space, shifts = self.space, self.kinetic_energies(eigenvalues)
        if not space.slices:
            return space.kinetic_solve(residuals, shifts)
        on_waves, inside = residuals[: space.wave_count].copy(), []
        for block, coupling, rows in zip(self.potential.blocks, space.couplings, space.slices, strict=True):
            inside.append(block.solve(residuals[rows], eigenvalues, shifts))
            on_waves -= coupling.to_waves(inside[-1])
        # One factor serves all states and all later calls. Its shift is the geometric mean of the first call's shifts,
        # each capped so that core states do not dominate. States with a larger shift get a smaller correction.
        scale = patch_kinetic_energy(min(space.basis.widths))
        typical = float(np.exp(np.log(np.minimum(shifts, scale + self.least_kinetic)).mean()))
        factor = space.cache.fetch(FACTOR, lambda: invert_complement(space, typical))
        damping = (factor.shift + scale) / (np.maximum(shifts, factor.shift) + scale)
        corrections = self.extended(factor(on_waves) * damping, eigenvalues)
        corrections[space.wave_count :] += np.concatenate(inside)
        return corrections

    def trial_states(self, count: int, random: np.random.Generator) -> Array:
        """Return the plane waves of least |k+G|, the states bound in the patches and, if those are too few, noise."""
        kinetic = self.space.waves.kinetic
        slowest = np.argsort(kinetic, kind="stable")[: count + _SPARE_WAVES]
        # The noise is damped in the short waves, where it would only add kinetic energy.
        envelope = 1 / (1 + (kinetic / (kinetic[slowest[-1]] + self.least_kinetic)) ** 2)
        noise = random.standard_normal((len(kinetic), len(slowest)))
        waves = _NOISE / np.linalg.norm(envelope) * envelope[:, None] * noise
        waves[slowest, np.arange(len(slowest))] += 1
        extended = self.extended(waves.astype(self.space.dtype), self.potential.mean + kinetic[slowest])
        bound = self._bound_states(count)
        missing = max(count + _SPARE_TRIALS - extended.shape[1] - bound.shape[1], 0)
        return np.hstack([extended, bound, random.standard_normal((len(bound), missing))])

    def _bound_states(self, count: int) -> Array:
        """Return each patch's rough bound states as states of this space, with no plane-wave part.

        The patches and the nuclei need not pair off: a box may be empty, and plain plane waves have no patches.
        """
        space, pairs = self.space, zip(self.potential.blocks, self.space.basis.model.charges, strict=False)
        trials = [block.trial_states(charge, count) for block, charge in pairs]
        counts = [trial.shape[1] for trial in trials]
        states = np.zeros((space.size, sum(counts)), space.dtype)
        for trial, rows, columns in zip(trials, space.slices, consecutive_slices(counts), strict=False):
            states[rows, columns] = trial
        return states
