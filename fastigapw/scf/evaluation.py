"""States, density and potentials of a solution at any points."""

import numpy as np

from fastigapw.arrays import Array, Reals
from fastigapw.errors import InputError
from fastigapw.hybrid.space import Space
from fastigapw.model.kpoints import KPointSettings
from fastigapw.scf.equations import energy_terms
from fastigapw.scf.loop import TIGHT_SLACK, solve_at_fixed_density
from fastigapw.scf.solution import Problem, Solution, Start
from fastigapw.settings import Job, SolverSettings
from fastigapw.terms.term import Term


def states_of(solution: Solution, kpoint: int) -> tuple[Space, Array]:
    """In the basis's own functions, with any guards last. States that were not kept are solved again."""
    solution.kpoints.check_number(kpoint)
    if kpoint in solution.found:
        return solution.found[kpoint].whole()
    job = Job(solution.basis.model, KPointSettings(), solver=SolverSettings(states=solution.eigenvalues.shape[1]))
    problem = Problem(job, solution.kpoints.sample(np.array([kpoint])), solution.discretisation.maker)
    again = solve_at_fixed_density(problem, solution.recipe, Start(solution.basis, solution.density, {}), TIGHT_SLACK)
    if again.failure:
        raise ArithmeticError(f"the states of k-point {kpoint} could not be found again: {again.failure}")
    return again.found[0].whole()


def states_at(solution: Solution, points: Reals, kpoint: int, axis: int | None = None) -> Array:
    """Values, or derivatives along a Cartesian `axis`."""
    space, states = states_of(solution, kpoint)
    return space.evaluate(np.ascontiguousarray(states[:, : solution.eigenvalues.shape[1]]), points, axis)


def density_at(solution: Solution, points: Reals) -> Reals:
    if solution.density is not None:
        return solution.basis.fields.evaluate(solution.density, points)
    density = np.zeros(len(points))
    for kpoint, weight in enumerate(solution.kpoints.weights):
        density += weight * np.abs(states_at(solution, points, kpoint)[:, 0]) ** 2
    return density


def potential_terms(solution: Solution) -> dict[str, Term]:
    return {name: term for name, term in energy_terms(solution.discretisation).items() if term.has_potential}


def potential_at(solution: Solution, points: Reals, part: str) -> Reals:
    terms = potential_terms(solution)
    if part not in ("total", *terms):
        raise InputError(f"part: {part!r} is not one of {', '.join(('total', *terms))}")
    density = np.empty(0) if solution.density is None else solution.density  # the external term needs none
    return np.sum([term.evaluate(density, points) for name, term in terms.items() if part in ("total", name)], axis=0)
