"""States, density and potentials of a solution at any points."""

from __future__ import annotations

import numpy as np

from fastigapw.arrays import Array, Reals
from fastigapw.errors import InputError
from fastigapw.scf.solution import Solution
from fastigapw.scf.terms import energy_terms


def states_at(solution: Solution, points: Reals, kpoint: int, axis: int | None = None) -> Array:
    """Values, or derivatives along a Cartesian `axis`."""
    if kpoint not in solution.states:
        raise InputError(f"kpoint: the states of k-point {kpoint} are held by another MPI rank")
    space, states = solution.states[kpoint]
    return space.evaluate(np.ascontiguousarray(states[:, : solution.eigenvalues.shape[1]]), points, axis)


def density_at(solution: Solution, points: Reals) -> Reals:
    if solution.density is not None:
        return solution.basis.fields.evaluate(solution.density, points)
    density = np.zeros(len(points))
    for kpoint, weight in enumerate(solution.kpoints.weights):
        density += weight * np.abs(states_at(solution, points, kpoint)[:, 0]) ** 2
    return density


def potential_at(solution: Solution, points: Reals, part: str) -> Reals:
    terms = energy_terms(solution.discretisation)
    if part not in ("total", "external", *terms):
        raise InputError(f"part: {part!r} is not one of {', '.join(('total', 'external', *terms))}")
    potential = np.zeros(len(points))
    if part in ("total", "external"):
        potential += solution.discretisation.maker.external.ewald.evaluate(points)
    for name, term in terms.items():
        if part in ("total", name) and solution.density is not None:
            potential += term.evaluate(solution.density, points)
    return potential
