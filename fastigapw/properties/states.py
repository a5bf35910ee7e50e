"""Levels at any k-points in the potential of a converged density, and each state's weight on atoms and l."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.bases.kind import Discretisation
from fastigapw.driver import checked
from fastigapw.errors import ConvergenceError
from fastigapw.io.problems import refusal
from fastigapw.io.schema import KEYS
from fastigapw.model.kpoints import KPoints
from fastigapw.result import Result, run_of
from fastigapw.runtime.mpi import Ranks
from fastigapw.runtime.parallel import thread_count, working_team
from fastigapw.scf.iteration import Iteration
from fastigapw.scf.loop import TIGHT_SLACK
from fastigapw.scf.solution import Problem, Start
from fastigapw.solvers.kpoint import Found

ORBITALS = ("s", "p", "d", "f", "g+")


class Levels(NamedTuple):
    """`energies` is [spin, k-point, band]. `projections` adds [atom, orbital]; with `outside` they sum to 1."""

    energies: Reals
    projections: Reals | None = None
    outside: Reals | None = None


def default_band_count(result: Result) -> int:
    model, solved = run_of(result).model, int(result.eigenvalues.shape[2])
    return solved + 1 + min(len(model.charges), 8) if model.has_electrons else solved


def levels_at(result: Result, points: Reals, bands: int, threads: int | None, projected: bool = False) -> Levels:
    """On the result's basis, at fractional k-points."""
    run = run_of(checked(result))
    job, solution, model = run.job, run.solution, run.model
    if (bands := KEYS["solver"]["states"].read(bands, "bands")) < model.least_states:
        raise refusal("bands", f"{bands} cannot hold {model.electrons:g} electrons; the cores count too")
    if projected and not solution.discretisation.has_harmonics:
        raise refusal("projected", "needs spheres round the atoms, and this basis has none")
    job = replace(job, solver=replace(job.solver, states=bands))
    weights, shape = np.full(len(points), 1 / len(points)), (model.spins, len(points), bands)
    kpoints = KPoints(points, points @ model.cell.reciprocal, weights, solution.kpoints.symmetry)
    with working_team(thread_count(threads), model.spins * len(points), 0, Ranks()) as team:
        problem, goal = (
            Problem(job, kpoints, solution.discretisation.maker, team),
            TIGHT_SLACK * solution.recipe.precision,
        )
        iteration = Iteration(problem, solution.recipe, Start(solution.basis, solution.density, {}))
        iteration.solve_states(goal, goal)
        spectrum = iteration.spectrum
        if spectrum.failure:
            raise ConvergenceError(f"at fixed density, {spectrum.failure}", result)
        if not projected:
            return Levels(spectrum.values.reshape(shape))
        rows = spectrum.each(
            partial(spectrum.with_states, use=partial(_character, iteration.form, bands=bands)),
            range(len(spectrum.values)),
        )
        inside, outside = map(np.array, zip(*rows, strict=True))
    return Levels(spectrum.values.reshape(shape), inside.reshape(*shape, -1, len(ORBITALS)), outside.reshape(shape))


def _character(form: Discretisation, found: Found, bands: int) -> tuple[Reals, Reals]:
    space, states = found.whole()
    states = np.ascontiguousarray(states[:, :bands])
    inside = form.weights_by_l(space.patch_states(states), len(ORBITALS))
    return inside.transpose(2, 0, 1), space.outside_weights(states)
