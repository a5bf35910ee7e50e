"""Compute eigenvalues at any k-points in a converged potential, and each state's weight by atom and by l."""

import itertools
import math
import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastigapw.accuracy.planning import plan_basis
from fastigapw.arrays import Reals
from fastigapw.bases.discretisation import Discretisation
from fastigapw.bases.kind import kind_of
from fastigapw.driver import checked
from fastigapw.errors import ConvergenceError, InputError
from fastigapw.hamiltonian.wavefunctions import Wavefunctions
from fastigapw.io.problems import refusal, warn
from fastigapw.io.schema import KEYS
from fastigapw.model.kpoints import KPoints
from fastigapw.model.model import Model
from fastigapw.properties.ranges import EnergyRange, complete_up_to
from fastigapw.result import Result, run_of
from fastigapw.runtime.cores import thread_count
from fastigapw.runtime.mpi import Ranks
from fastigapw.runtime.parallel import working_team
from fastigapw.scf.iteration import Iteration
from fastigapw.scf.loop import TIGHT_SLACK
from fastigapw.scf.solution import Problem, Start
from fastigapw.scf.spectrum import Spectrum
from fastigapw.scf.workload import Workload
from fastigapw.settings import Job

ORBITALS = ("s", "p", "d", "f", "g+")  # the last is every l from 4 up
# Eigenvalues are trusted up to this fraction of the cutoff energy ½K_max² above the Fermi level.
# Just below that, those of calcium and lanthanum are 0.06 eV off.
_TRUSTED_SHARE = 0.5
_TRIAL_POINTS = 3  # the k-points that are solved first, to count the bands in a range
_SPARE_BANDS = 3  # extra bands to solve for, since the number below an energy varies over the zone
_MOST_ATOM_BANDS = 8  # the default count adds one band to the run's, and one for each atom up to this many
_TRUSTED_WAVES = 0.5  # a default range adds at most this many bands for each plane wave
_VALENCE_WIDTH = 0.5  # hartree: a usual depth of the valence bands. It serves only to guess how many bands to add


class Eigenvalues(NamedTuple):
    """Band energies, and optionally where each state lies.

    `energies` has the shape (spins, k-points, bands), as has `outside`, the weight in the interstitial region.
    `projections` has the further axes (atoms, `ORBITALS`), for the weights in the spheres. A state's weights sum to 1.
    """

    energies: Reals
    projections: Reals | None = None
    outside: Reals | None = None


def default_band_count(result: Result) -> int:
    """Return the number of bands that the run solved for, and a few more if it has electrons."""
    model, solved = run_of(result).model, int(result.eigenvalues.shape[2])
    return solved + 1 + min(len(model.charges), _MOST_ATOM_BANDS) if model.has_electrons else solved


def most_bands(result: Result, wanted: EnergyRange) -> int:
    """Return the limit on the number of bands, which only a default range has.

    That range ends early where the basis has too few waves for it, as in the vacuum round a free atom.
    """
    waves = run_of(result).solution.unknowns[0]  # the number of plane waves at the first k-point
    return default_band_count(result) + int(_TRUSTED_WAVES * waves) if wanted.emax is None and waves else sys.maxsize


def check_band_count(job: Job, bands: int) -> int:
    """Refuse a number of bands that cannot hold the electrons, or that does not fit in memory."""
    if (bands := KEYS["solver"]["states"].read(bands, "bands")) < job.model.least_states:
        raise refusal("bands", f"{bands} cannot hold {job.model.electrons:g} electrons; the cores count too")
    try:
        plan_basis(replace(job, solver=replace(job.solver, states=bands)), Workload())
    except InputError as error:
        raise refusal("bands", f"{bands} are too many: {error}") from None
    return bands


def check_projections(job: Job) -> None:
    if not has_spheres(job):
        raise refusal("projected", "needs spheres round the atoms, and this basis has none")


def has_spheres(job: Job) -> bool:
    """Return whether the job's kind of basis expands its states in spherical harmonics round the atoms."""
    return kind_of(job.model, job.basis).has_spheres


def eigenvalues_in_range(
    result: Result, points: Reals, threads: int | None, projected: bool = False, wanted: EnergyRange | None = None
) -> Eigenvalues:
    """Return every band that enters the range at these fractional k-points, and at least `default_band_count`."""
    run, least, wanted = run_of(result), default_band_count(result), wanted or EnergyRange()
    if not run.model.has_electrons and wanted.emax is None:
        return eigenvalues_at(result, points, least, threads, projected)  # the bands that its input asks for
    top = wanted.top(run.model, run.solution.occupations, result.eigenvalues)
    eigenvalues = eigenvalues_at(result, points, least, threads, projected, top, most_bands(result, wanted))
    warn_near_the_cutoff(result, top, wanted)
    return eigenvalues


def eigenvalues_at(
    result: Result,
    points: Reals,
    bands: int,
    threads: int | None,
    projected: bool = False,
    top: float | None = None,
    most: int = sys.maxsize,
) -> Eigenvalues:
    """Return the lowest `bands` eigenvalues at fractional k-points, in the result's basis and potential.

    Given an energy `top`, add bands up to the first that lies wholly above it, or until there are `most`.
    """
    run, first_count = run_of(checked(result)), bands
    job, solution, model = run.job, run.solution, run.model
    if top is not None and len(points) > 2 * _TRIAL_POINTS:
        # A few points tell how many bands there will be, so that all the others are solved only once.
        trial = points[np.linspace(0, len(points) - 1, _TRIAL_POINTS, dtype=int)]
        energies = eigenvalues_at(result, trial, bands, threads, top=top, most=most).energies
        first_count = max(bands, min(_count_up_to(energies, top) + _SPARE_BANDS, most))
    job = replace(job, solver=replace(job.solver, states=first_count))
    weights, shape = np.full(len(points), 1 / len(points)), (model.spins, len(points))
    kpoints = KPoints(points, points @ model.cell.reciprocal, weights, solution.kpoints.symmetry)
    with working_team(thread_count(threads), model.spins * len(points), 0, Ranks()) as team:
        problem = Problem(job, kpoints, solution.discretisation.discretiser, team)
        iteration = Iteration(problem, solution.recipe, Start(solution.basis, solution.density, {}))
        spectrum = iteration.spectrum
        for attempt in itertools.count():
            _solve(iteration, result, "bands" if top is None else "emax")
            energies = spectrum.eigenvalues.reshape(*shape, -1)
            if top is None or top <= complete_up_to(energies) or spectrum.wanted >= most:
                break
            # Narrow d and f bands are denser than the free-electron guess, so it doubles each time that it falls short.
            more = 2**attempt * _bands_between(model, complete_up_to(energies), top, result.fermi_level)
            spectrum.wanted = min(spectrum.wanted + more, most)
        if top is not None:
            bands = max(bands, min(_count_up_to(energies, top), spectrum.wanted))
        if not projected:
            return Eigenvalues(energies[..., :bands])
        inside, interstitial = _characters(spectrum, iteration.form, bands)
    projections = inside.reshape(*shape, bands, -1, len(ORBITALS))
    return Eigenvalues(energies[..., :bands], projections, interstitial.reshape(*shape, -1))


def _count_up_to(energies: Reals, top: float) -> int:
    """Count the bands that come below `top`, and one more, which shows that none is missing."""
    return 1 + int((energies.min(axis=(0, 1)) < top).sum())


def _solve(iteration: Iteration, result: Result, key: str) -> None:
    """Solve for the states at fixed density. `key` is the argument to blame if the basis has too few functions."""
    spectrum, tolerance = iteration.spectrum, TIGHT_SLACK * run_of(result).solution.recipe.precision
    fix = "ask for fewer, or lower basis.tolerance"
    too_many = refusal(key, f"{spectrum.wanted} bands are more than this basis holds; {fix}")
    if spectrum.wanted > spectrum.unknowns[1]:  # the size of the whole basis at the first k-point
        raise too_many
    try:
        iteration.solve_states(tolerance, tolerance)
    except InputError as error:
        if str(error).startswith("solver.states:"):
            raise too_many from None
        raise
    if spectrum.failure:
        raise ConvergenceError(f"at fixed density, {spectrum.failure}", result)


def warn_near_the_cutoff(result: Result, top: float, wanted: EnergyRange) -> None:
    """Warn if the energy `top` is too high for the plane-wave cutoff.

    A state's interstitial kinetic energy must lie well below ½K_max². The default range comes that near only on a basis
    that was asked to be coarse, so it draws no warning.
    """
    run, occupations = run_of(result), run_of(result).solution.occupations
    if wanted.emax is None or occupations is None or (cutoff := run.solution.recipe.as_given().cutoff) is None:
        return
    trusted = _TRUSTED_SHARE * run.model.cell.wave_number(cutoff) ** 2 / 2
    if top - max(occupations.fermi_levels) > trusted:
        cause = f"levels more than {trusted:.2g} Ha above the Fermi level come out too high on this basis"
        warn("emax", f"{cause}; lower emax, or run again with a lower basis.tolerance")


def _bands_between(model: Model, low: float, high: float, fermi_level: float | None) -> int:
    """Guess the number of bands between two energies: as many as free electrons have, and the spare ones."""
    bottom = min(low, 0.0 if fermi_level is None else fermi_level - _VALENCE_WIDTH)
    below, above = (model.cell.waves_within(math.sqrt(2 * (energy - bottom))) for energy in (low, high))
    return _SPARE_BANDS + math.ceil(above - below)


def _characters(spectrum: Spectrum, discretisation: Discretisation, bands: int) -> tuple[Reals, Reals]:
    """Return each state's weights in the muffin-tin spheres, and its weight in the interstitial region.

    The shapes are (k-spins, bands, atoms, orbitals) and (k-spins, bands). A k-spin is one k-point of one spin.
    """

    def of_kspin(_: int, wavefunctions: Wavefunctions) -> tuple[Reals, Reals]:
        space, states = wavefunctions.uncondensed()
        states = np.ascontiguousarray(states[:, :bands])
        inside = discretisation.muffin_tins.weights_by_l(space.patch_states(states), len(ORBITALS))
        return inside.transpose(2, 0, 1), space.interstitial_weights(states)

    inside, interstitial = zip(*spectrum.solvers.map(of_kspin, range(len(spectrum.eigenvalues))), strict=True)
    return np.array(inside), np.array(interstitial)
