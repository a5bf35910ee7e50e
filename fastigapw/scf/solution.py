"""A problem, what a solve on one basis starts from, and what it ends with."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fastigapw.arrays import Array, Reals
from fastigapw.bases.kind import Discretisation, Discretiser
from fastigapw.bases.recipe import Recipe
from fastigapw.hybrid.basis import Basis
from fastigapw.hybrid.space import Space
from fastigapw.model.kpoints import KPoints
from fastigapw.runtime.parallel import Team
from fastigapw.runtime.timing import Stopwatch
from fastigapw.scf.equations import Equation, equation_of
from fastigapw.scf.occupations import Occupations
from fastigapw.settings import Job


@dataclass(frozen=True, eq=False)
class Problem:
    job: Job
    kpoints: KPoints
    discretiser: Discretiser
    team: Team = field(default_factory=Team)
    stopwatch: Stopwatch = field(default_factory=Stopwatch)

    @property
    def equation(self) -> Equation:
        return equation_of(self.job.model)


@dataclass(frozen=True, eq=False)
class Start:
    """An earlier density and states, on a basis of the same kind.

    `states` maps the number of one of the new problem's k-points to states at that point; any may be missing.
    `filling` is the particles in each state, if the k-points are the same. `is_close` promises that the states are
    the right ones already, so that they need no guards.
    """

    basis: Basis
    density: Reals | None
    states: Mapping[int, tuple[Space, Array]]
    filling: Reals | None = None
    is_close: bool = False


@dataclass(frozen=True, eq=False)
class Solution:
    """The states of the potential of `density`, which is None for a linear model.

    `states` holds this process's k-points, each with a few unconverged guard columns after the wanted ones.
    `unknowns` counts the waves and all functions at the first k-point.
    `failure` says why the solution is not converged, or is None. The eigensolver and the lift η leave about
    `eigenvalue_errors` in the eigenvalues and `band_error` in the energy, both upwards. The SCF loop leaves about
    `scf_error`, in the measure of `basis.tolerance`.
    """

    discretisation: Discretisation
    kpoints: KPoints
    states: Mapping[int, tuple[Space, Array]]
    unknowns: tuple[int, int]
    eigenvalues: Reals
    density: Reals | None
    occupations: Occupations | None
    energy: float | None
    energy_parts: dict[str, float] | None
    history: list[dict[str, float]]
    eigensolver_steps: int
    applications: int
    eigenvalue_errors: Reals
    band_error: float
    scf_error: float
    failure: str | None

    @property
    def basis(self) -> Basis:
        return self.discretisation.basis

    @property
    def recipe(self) -> Recipe:
        return self.discretisation.recipe

    def as_start(self) -> Start:
        return Start(self.basis, self.density, self.states, filling_of(self.occupations, self.eigenvalues))

    def release(self) -> None:
        """Free the matrices of each k-point. They are made again if needed."""
        for space, _ in self.states.values():
            space.release()


def filling_of(occupations: Occupations | None, eigenvalues: Reals) -> Reals:
    """Particles in each state, without the k weight. A condensate has one, in its lowest state."""
    if occupations is not None:
        return occupations.filling
    return np.broadcast_to(np.arange(eigenvalues.shape[1]) == 0, eigenvalues.shape).astype(float)
