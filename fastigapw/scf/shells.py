"""The response of narrow shells, solved exactly within each SCF step.

A d or f shell at the Fermi level fills or empties wholly when its level moves by a few k_B·T, and each electron moves
it by about a hartree. No linear mixer can follow that. So the occupation numbers of a step are found a second time,
for the same states. Each eigenvalue is shifted by Σ_g p_g s_g, where p_g is the state's weight in shell g, and s_g is
the Hartree potential that the residual and the new occupations make there (`NarrowShells._refilling`).

A shell that bonds also screens its shift without any change of the occupations, as the full states mix with empty ones.
That moves -χ_g s_g electrons into it, with χ_g = Σ w_k f p_g (1 - p_g) / Δ for a typical gap Δ between such states.
Without this part, the shifts of a d metal would be far too large.

The mixer gets the density of those occupations, whose residual is nearly linear and vanishes with the true one. This is
a nonlinear preconditioner: it does not change the converged result.

In a crystal a shell takes its electrons from the whole cell. A vacuum has none to give, so in a cell with one they come
from the shell's own patch.
"""

from collections.abc import Sequence

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.bases.discretisation import Shell
from fastigapw.model.symmetry import Symmetry
from fastigapw.model.vacuum import open_directions
from fastigapw.scf.equations import Metric
from fastigapw.scf.occupations import fill_states
from fastigapw.scf.spectrum import Spectrum
from fastigapw.spaces.basis import Basis
from fastigapw.spaces.density import LOCAL, Density, Potential

_MOST_STEPS, _LEAST_STEP = 50, 1e-6  # the most steps of Newton's method, and the least share of one that is tried
_BONDING_GAP = 1 / 3  # hartree: Δ. From 0.25 to 0.67, the steps of NiAs, UO₂, Ce and Cu(100) change by at most one
_PRECISION = 1e-4  # Newton's method stops at this share of the shift that the residual alone would make


class NarrowShells:
    """The narrow shells of a crystal. Shells that symmetry makes equal form a group, which has one shift.

    The spins of the electrons that enter a group give the change of the magnetisation.
    """

    def __init__(self, basis: Basis, shells: Sequence[Shell], symmetry: Symmetry | None, metric: Metric) -> None:
        fields, self.shells, spins = basis.fields, shells, basis.model.spins
        images = np.arange(len(basis.patches))[None] if symmetry is None else symmetry.images
        signs = np.ones(1) if symmetry is None else symmetry.signs
        # A group is named by the first of its equivalent atoms, and by the shell's number on that atom.
        groups = sorted({(int(images[:, shell.patch].min()), shell.number) for shell in shells})
        # How each shell counts in each group, of shape (spin components, shells, groups): with 1 in the charge, and in
        # the magnetisation with the sign that the symmetry gives its atom.
        self._members = np.zeros((spins, len(shells), len(groups)))
        for number, shell in enumerate(shells):
            first = int(images[:, shell.patch].min())
            sign = signs[images[:, shell.patch] == first].mean()
            self._members[:, number, groups.index((first, shell.number))] = [1, sign][:spins]
        self._fields, self._metric = fields, metric
        has_vacuum = bool(shells) and open_directions(basis.model).any()
        self._charges = [shell.neutral_density if has_vacuum else shell.density for shell in shells]
        self._background = 0.0 if has_vacuum else 1 / fields.gvectors.cell.volume
        # The hardness is the shift of each group's level for one electron moved into each group, like Hubbard's U.
        # The softness is its inverse.
        hardness = [self._shifts(metric(self._density(electron[None])).local[0]) for electron in np.eye(len(groups))]
        self._softness = np.linalg.inv(np.reshape(hardness, (len(groups),) * 2))

    @property
    def _electron_shares(self) -> Reals:
        """Each shell's share of one electron in each group, of shape (spin components, shells, groups)."""
        return np.asarray(self._members / self._members[0].sum(axis=0))

    def _density(self, moved: Reals) -> Density:
        """Return the density of electrons `moved` into the groups, which has the shape (spin components, groups).

        `moved` may have the charge component alone.
        """
        density = np.zeros((len(moved), self._fields.size))
        density[0] -= moved[0].sum() * self._background * self._fields.one
        parts = self._fields.split(density)[1]
        electrons = np.einsum("rsg,rg->sr", self._electron_shares[: len(moved)], moved)
        for shell, charge, counts in zip(self.shells, self._charges, electrons, strict=True):
            parts[shell.patch][0] += counts[0] * charge
            parts[shell.patch][1:] += np.multiply.outer(counts[1:], shell.density)
        return Density({LOCAL: density})

    def _shifts(self, potential: Reals) -> Reals:
        """Return how far a potential shifts each group's level, relative to where its electrons come from."""
        parts, mean = self._fields.split(potential)[1], self._background * (potential @ self._fields.one)
        pairs = zip(self.shells, self._charges, strict=True)
        shifts = [np.vdot(parts[shell.patch], charge) for shell, charge in pairs]
        return np.asarray(shifts @ self._electron_shares[0] - mean)

    def response(self, spectrum: Spectrum, shares: Reals, weighted: Potential) -> tuple[Density, Potential]:
        """Return by how much the new occupation numbers change the density, and the metric times that.

        `shares` are the states' weights in the shells, as (k-spins, bands, shells). `weighted` is the metric times the
        residual. As that is the Coulomb metric, its charge component is the residual's Hartree potential.
        """
        layout = spectrum.problem.layout
        refilled, polarised = self._refilling(spectrum, shares @ self._members[0], weighted.local[0])
        gains = layout.weights[:, None] * refilled
        by_spin = np.einsum("kn,kns->ks", gains, shares).reshape(layout.spins, -1, len(self.shells)).sum(axis=1)
        by_component = sum(layout.as_components(electrons, spin) for spin, electrons in enumerate(by_spin))
        moved = np.einsum("rs,rsg->rg", by_component, self._members)
        moved[0] += polarised
        change = self._density(spectrum.problem.team.agree(moved))
        return change, self._metric(change)

    def _refilling(self, spectrum: Spectrum, shares: Reals, potential: Reals) -> tuple[Reals, Reals]:
        """Return the change of each occupation number, of shape (k-spins, bands), in the residual's `potential`.

        Also return the electrons -χ s that the mixing of states moves into each group.
        `shares` are the states' weights in the groups. The groups' shifts s solve s = s₀ + U n(s), where s₀ is the
        shift by the residual alone, U the hardness, and n(s) the electrons that s moves into the groups. They maximise
        a concave free energy with the gradient n(s) - U⁻¹(s - s₀), and are found by Newton's method.
        """
        problem, unscreened = spectrum.problem, self._shifts(potential)
        model, weights = problem.job.model, problem.layout.weights
        assert spectrum.occupations is not None
        reservoirs = len(spectrum.occupations.fermi_levels)  # 2 if a fixed moment keeps the spins apart, or else 1

        interband = np.einsum("k,kn,kng->g", weights, spectrum.occupation_numbers, shares * (1 - shares)) / _BONDING_GAP

        def refill(shifts: Reals) -> tuple[Reals, Reals]:
            """Return the electrons that these shifts move into each group, and the new occupation numbers."""
            numbers = fill_states(model, spectrum.eigenvalues + shares @ shifts, problem.kpoints.weights).numbers
            return np.einsum(
                "k,kn,kng->g", weights, numbers - spectrum.occupation_numbers, shares
            ) - interband * shifts, numbers

        shifts, numbers, gradient = np.zeros(len(unscreened)), spectrum.occupation_numbers, self._softness @ unscreened
        tolerance, grouped = _PRECISION * np.linalg.norm(gradient), shares.reshape(reservoirs, -1, len(unscreened))
        for _ in range(_MOST_STEPS):
            if np.linalg.norm(gradient) <= tolerance:
                break
            # The Hessian is minus U⁻¹ + χ + Σ slope (p - p̄)(p - p̄)ᵀ, summed over the states, with their `shares` p and
            # the slopes -w_k df/dλ. p̄ is the slope-weighted mean of p over the states that have the same Fermi level.
            # It comes off because that level moves to keep its electrons.
            slopes = (weights[:, None] * numbers * (1 - numbers / 2) / model.smearing).reshape(reservoirs, -1, 1)
            means = (slopes * grouped).sum(axis=1) / np.maximum(slopes.sum(axis=1), 1e-300)
            offsets = grouped - means[:, None]
            step = np.linalg.solve(
                self._softness + np.diag(interband) + np.tensordot(slopes * offsets, offsets, ((0, 1), (0, 1))),
                gradient,
            )
            length, rise = 1.0, gradient @ step
            while True:  # halve the step until it does not go far past the maximum along its line
                moved, numbers = refill(shifts + length * step)
                gradient = moved - self._softness @ (shifts + length * step - unscreened)
                if gradient @ step > -rise / 2 or length < _LEAST_STEP:
                    break
                length /= 2
            shifts += length * step
        return numbers - spectrum.occupation_numbers, -interband * shifts
