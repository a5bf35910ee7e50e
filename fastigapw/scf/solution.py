"""A problem, what a solve on one basis starts from, and what it ends with."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from fastigapw.arrays import Array, Reals
from fastigapw.basis.basis import Basis
from fastigapw.model.kpoints import KPoints
from fastigapw.operators.discretisation import Discretisation, Discretiser
from fastigapw.operators.space import Space
from fastigapw.parallel import Team
from fastigapw.scf.occupations import Occupations
from fastigapw.settings import Job
from fastigapw.timing import Stopwatch


@dataclass(frozen=True, eq=False)
class Problem:
    job: Job
    kpoints: KPoints
    discretiser: Discretiser
    team: Team = field(default_factory=Team)
    stopwatch: Stopwatch = field(default_factory=Stopwatch)


@dataclass(frozen=True, eq=False)
class Start:
    """An earlier density and states, on a basis with the same method and kind of patch.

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
    `failure` says why the solution is not converged, or is None. `solver_error` is what the solvers' tolerances
    leave in the eigenvalues, or in the energy per atom for Kohn-Sham.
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
    solver_error: float
    failure: str | None

    @property
    def basis(self) -> Basis:
        return self.discretisation.basis

    def as_start(self) -> Start:
        return Start(self.basis, self.density, self.states, self.occupations.filling if self.occupations else None)
