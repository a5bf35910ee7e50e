"""The response of narrow shells, solved exactly within each SCF step.

A d or f shell at the Fermi level fills or empties wholly when its level moves by a few k_B·T, and each electron moves
it by about a hartree. No linear mixer can follow that. So the states of a step are filled again, with each level
shifted by its share in those shells times the potential that the new filling makes there. The mixer gets the density of
that filling, whose residual is nearly linear and vanishes with the true one.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fastigapw.arrays import Array, Reals
from fastigapw.bases.kind import Shell
from fastigapw.hybrid.condensed import CondensedPotential
from fastigapw.hybrid.fields import FieldSpace
from fastigapw.hybrid.form import Potential
from fastigapw.model.symmetry import Symmetry
from fastigapw.scf.occupations import occupy
from fastigapw.scf.spectrum import Spectrum

_MOST_STEPS, _LEAST_STEP = 50, 1e-6  # of Newton's method, and the share of one that is still tried
_PRECISION = 1e-4  # of the shift that the residual alone would make


class NarrowShells:
    """Those that symmetry makes equal count as one. `coulomb` takes a density to the load of its potential."""

    def __init__(
        self, fields: FieldSpace, shells: Sequence[Shell], symmetry: Symmetry | None, coulomb: Callable[[Reals], Reals]
    ) -> None:
        groups: dict[tuple[int, int], list[Shell]] = {}
        for shell in shells:
            first = shell.patch if symmetry is None else int(symmetry.images[:, shell.patch].min())
            groups.setdefault((first, shell.number), []).append(shell)
        self._groups = list(groups.values())
        # The density that one electron makes when it goes from the whole cell into a group.
        self.moves = np.tile(-fields.one / fields.modes.cell.volume, (len(groups), 1))
        for move, group in zip(self.moves, self._groups, strict=True):
            for shell in group:
                fields.split(move)[1][shell.patch] += shell.density / len(group)
        self.loads = np.array([coulomb(move) for move in self.moves]).reshape(self.moves.shape)
        self._softness = np.linalg.inv(self.loads @ self.moves.T)

    def __len__(self) -> int:
        return len(self._groups)

    def measure(self, potential: Potential) -> Callable[[Sequence[Array]], Reals]:
        """From the parts of some states in each patch, to each state's share in each group."""

        def orbitals(shell: Shell) -> Reals:
            if isinstance(potential, CondensedPotential):
                return potential.blocks[shell.patch].overlaps(shell.orbitals)
            return shell.orbitals

        probes = [[(shell.patch, orbitals(shell).T) for shell in group] for group in self._groups]
        return lambda parts: np.transpose(
            [sum((np.abs(probe @ parts[patch]) ** 2).sum(axis=0) for patch, probe in group) for group in probes]
        )

    def transfers(self, spectrum: Spectrum, shares: Reals, residual: Reals) -> Reals:
        """The electrons that go into each group. The shifts make a concave free energy greatest."""
        model, weights, bare = spectrum.problem.job.model, spectrum.problem.kpoints.weights, self.loads @ residual

        def state(shifts: Reals) -> tuple[Reals, Reals]:
            """The electrons that have moved, and the filling."""
            filling = occupy(spectrum.values + shares @ shifts, weights, model.electrons, model.smearing).filling
            return np.einsum("k,kn,kng->g", weights, filling - spectrum.filling, shares), filling

        shifts, moved, filling = np.zeros(len(self)), np.zeros(len(self)), spectrum.filling
        gradient = self._softness @ bare
        goal = _PRECISION * np.linalg.norm(gradient)
        for _ in range(_MOST_STEPS):
            if np.linalg.norm(gradient) <= goal:
                break
            slopes = weights[:, None] * filling * (1 - filling / 2) / model.smearing
            centred = shares - np.einsum("kn,kng->g", slopes, shares) / max(slopes.sum(), 1e-300)
            step = np.linalg.solve(self._softness + np.einsum("kn,kng,knh->gh", slopes, centred, centred), gradient)
            length, rise = 1.0, gradient @ step
            while True:
                moved, filling = state(shifts + length * step)
                gradient = moved - self._softness @ (shifts + length * step - bare)
                if gradient @ step > -rise / 2 or length < _LEAST_STEP:
                    break
                length /= 2
            shifts += length * step
        return moved
