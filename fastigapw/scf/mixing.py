"""The next input density of the SCF loop, from the densities that went into and came out of the last steps.

    next input = Σ c_i (ρ_i + damping · P R_i),   where Σ c_i = 1 and ‖Σ c_i R_i‖ is least

This is Anderson's mixing (`numerics/mixing.py`) of the last inputs ρ_i and their residuals R_i. It is helped by a
preconditioner P of Kerker's kind (`screening.py`), the response of narrow d and f shells (`shells.py`) and a safeguard
on magnetic moments (`magnetism.py`). An *open shell* is any flat band that is partly filled. There a *descent*, which
is a direct minimisation, may take over (`descent.py`).

`make refit ONLY=scf` counts the steps at other values of the constants here.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from fastigapw.arrays import Array, Reals
from fastigapw.model.vacuum import open_directions
from fastigapw.numerics.mixing import Mixer, MixingStep
from fastigapw.runtime.cache import cached
from fastigapw.scf.density import fermi_level_dos
from fastigapw.scf.descent import FINAL_MIXING_RISE, Descent
from fastigapw.scf.equations import l2_metric
from fastigapw.scf.guess import shared_components, starting_density, transferred
from fastigapw.scf.iteration import Iteration
from fastigapw.scf.magnetism import has_collapsed, is_unmagnetised_saddle, trusted_share
from fastigapw.scf.occupations import has_open_shell
from fastigapw.scf.screening import Screening
from fastigapw.scf.shells import NarrowShells
from fastigapw.scf.solution import Start
from fastigapw.scf.symmetrising import FourierSymmetriser
from fastigapw.spaces.density import Density, Potential

_DEPTH = 12  # the steps that Anderson's mixer remembers
_HANDED_ON = 8  # the most steps of the mixing history that are handed on to the next loop
_LINEAR_DAMPING = 0.5  # the share of the residual that linear mixing adds, unless the user sets it
_KEPT_STEPS = 2  # the steps that the mixer still remembers after its extrapolation was cut or reversed
_STIFF = 0.5  # narrow shells are stiff if their response changes a residual by more than this share of it
_LONG_CELL = 15.0  # bohr: a longer cell has room for regions that screen differently
_WIDE_GAP = 40.0  # in k_B·T: across such a gap the occupations are whole to rounding


class Residual(NamedTuple):
    """The output density less the input one, with its norms in L² (`l2`) and in the equation's metric (`norm`).

    `density` is the residual that the mixer gets. Unlike the two norms, it includes the response of the narrow shells.
    `weighted` is the metric times `density`, and `output` is the output density as it came.
    """

    l2: float
    norm: float
    density: Density
    weighted: Potential
    output: Density


class DensityMixer:
    """Chooses each input density of the SCF loop.

    On each k-grid the loop calls `begin`, then `residual` and `next_density` in each step, and lastly `finish`. On the
    final grid it also asks `leaves_saddle` before it accepts a small residual.

    `size` is the scale against which residuals are judged: the number of electrons for Kohn-Sham, and otherwise the
    density's L² norm. `mixing_history` comes from a loop on a similar problem, and is used up in the first step.
    A mixer of depth 0 is linear mixing, which gets none of the aids above.
    """

    def __init__(self, iteration: Iteration, start: Start | None) -> None:
        problem, self._iteration, self._fields = iteration.problem, iteration, iteration.basis.fields
        self._equation, self._settings = problem.equation, problem.job.scf
        self._mixer, self._metric = self._new_mixer(), self._equation.metric(iteration.form)
        narrow = self._equation.narrow_shells(iteration.form) if self._mixer.depth else []
        self.narrow_shells = NarrowShells(iteration.basis, narrow, problem.kpoints.symmetry, self._metric)
        self.descent: Descent | None = None  # it replaces Anderson's mixer for as long as it lowers the energy
        self._screening: Screening | None = None
        self._has_wide_gap = False  # whether the last step's gap was above `_WIDE_GAP`
        self._is_stiff = False  # whether the shells have ever changed a residual much
        self._is_from_atoms, self._has_left_first_kgrid = start is None or start.density is None, False
        # Smearing would keep spherical atoms so, on a saddle. Their first descent therefore starts without it.
        self._has_spherical_atoms = self._is_from_atoms
        self._must_restart_moments = self._has_restarted_moments = False  # they restart at most once in a loop
        self.size, self.mixing_history = 0.0, self._carried_history(start)

    def _carried_history(self, start: Start | None) -> list[MixingStep]:
        """Return the start's mixing history on this basis, or nothing if it does not apply.

        A start that `is_close` marks a solve of the error estimate, which begins nearly converged and takes none.
        """
        model = self._iteration.basis.model
        if start is None or start.is_close or not self._mixer.depth:
            return []
        if not model.spins == start.basis.model.spins == shared_components(model, start.basis.model):
            return []  # the steps apply only if both have the same spin components, grown from the same moments
        transfer = partial(transferred, self._iteration.basis, start.basis)
        return [MixingStep(*map(transfer, step)) for step in start.mixing_history]

    def _new_mixer(self) -> Mixer:
        if self._settings.mixing == "linear":
            return Mixer(self._settings.damping or _LINEAR_DAMPING, 0)
        return Mixer(self._settings.damping or self._equation.damping, _DEPTH)

    def note_new_kgrid(self) -> None:
        """Note that the loop has left its first k-grid, which stays true from then on."""
        self._has_left_first_kgrid = True

    def begin(self) -> None:
        """Begin a loop, and restore the starting magnetic moments if another k-grid or run has lost them.

        A metal may be magnetic on one k-grid and not on another, and mixing cannot leave zero moments. They are not
        restored if the last grid showed a wide gap. No gap is known on the first call, which restores them in any case.
        """
        iteration, self._has_restarted_moments = self._iteration, False
        if not self._has_wide_gap and iteration.problem.team.agree(has_collapsed(iteration.basis, iteration.density)):
            iteration.move_to(self._restarted_moments())

    def _restarted_moments(self) -> Density:
        """Return the density with its starting magnetisation, and forget the steps that led away from that."""
        self._mixer, self.mixing_history, self.descent = self._new_mixer(), [], None
        return self._iteration.density.with_magnetisation(starting_density(self._iteration.basis).magnetisation)

    def residual(self, output: Density, shell_weights: Reals) -> Residual:
        """Return the residual of a step's `output` density, and note what it shows of the problem.

        That is the density's size, the gap, stiff shells, and collapsed moments that would grow.
        `shell_weights` are the states' weights in the narrow shells, of shape (k-spins, bands, shells).
        """
        iteration, team = self._iteration, self._iteration.problem.team
        self.size = self.size or team.agree(self._equation.size_of(iteration.form, output))
        occupations = iteration.spectrum.occupations
        gap = None if occupations is None else occupations.band_gap
        self._has_wide_gap = (gap or 0) > _WIDE_GAP * self._equation.model.smearing
        residual = output - iteration.density
        weighted = self._metric(residual)
        in_l2 = weighted if self._equation.has_plain_metric else l2_metric(self._fields, residual)
        l2, norm = team.agree([math.sqrt(abs(dual @ residual)) for dual in (in_l2, weighted)])
        if self.narrow_shells.shells:
            move, weighted_move = self.narrow_shells.response(iteration.spectrum, shell_weights, weighted)
            # This compares the squared norm of the shells' charge, in the metric, with that of the residual.
            is_large = bool(move.charge @ weighted_move.local[0] > (_STIFF * norm) ** 2)
            self._is_stiff = team.agree(self._is_stiff or is_large)
            residual, weighted = residual + move, weighted + weighted_move
        would_grow = is_unmagnetised_saddle(iteration.basis, self._metric, iteration.density, residual, weighted)
        self._must_restart_moments = team.agree(would_grow) and not self._has_restarted_moments
        return Residual(l2, norm, residual, weighted, output)

    @cached
    def _has_vacuum(self) -> Array:
        """Whether each direction of the cell has a vacuum."""
        return open_directions(self._equation.model)

    @cached
    def _is_inhomogeneous(self) -> bool:
        """Whether the cell has room for regions that screen differently, such as a metal and a vacuum."""
        # The Minkowski-reduced vectors are the shortest that span the lattice, so a skew setting is not taken as long.
        longest = np.linalg.norm(self._equation.model.cell.reduced, axis=1).max()
        return bool(longest > _LONG_CELL or self._has_vacuum.any())

    def _new_screening(self) -> Screening:
        if not self._is_inhomogeneous:
            return Screening(self._fields)
        iteration, fields = self._iteration, self._fields
        dos_g, symmetry = fermi_level_dos(iteration.basis, iteration.spectrum), iteration.problem.kpoints.symmetry
        return Screening(fields, FourierSymmetriser(fields.gvectors, symmetry)(dos_g) if symmetry else dos_g)

    def _preconditioned(self, residual: Residual) -> Density | None:
        """Return the residual with its charge screened, or None if it needs no screening.

        Metals are always screened. With any gap, however small, only a long cell or one with a vacuum is, and then not
        a molecule, which has a vacuum in all directions. Electrons do not screen magnetisation.
        """
        occupations = self._iteration.spectrum.occupations
        if not self._mixer.depth or not occupations:
            return None
        if occupations.band_gap != 0 and (not self._is_inhomogeneous or self._has_vacuum.all()):
            return None
        self._screening = self._screening or self._new_screening()
        charge = self._screening(residual.density.charge)
        return residual.density.with_local(np.vstack([charge, residual.density.magnetisation]))

    def _has_open_shell(self) -> bool:
        """Whether there is an open shell that a descent may treat.

        Only Kohn-Sham gets a descent, and of the self-consistent equations only it `is_stationary`. A descent settles
        the energy, while the others' tolerance covers the eigenvalues too. Linear mixing is left as it was asked for.
        """
        spectrum, model, spins = self._iteration.spectrum, self._equation.model, self._iteration.problem.layout.spins
        can_descend = self._equation.is_stationary and self._mixer.depth > 0
        return can_descend and has_open_shell(model, spectrum.eigenvalues, spectrum.occupation_numbers, spins)

    def leaves_saddle(self, precision: float) -> bool:
        """Return whether self-consistency has ended on a saddle, of the moments or of an open shell."""
        return self._must_restart_moments or self._descends_from_saddle(precision)

    def _descends_from_saddle(self, precision: float) -> bool:
        """Start a descent if an open shell is on a saddle. Return whether one started.

        A saddle shows in occupied states whose free energy is lower by more than `precision` for each atom. Two sets
        are tried: the same states filled without smearing, and the lowest that a finished descent had found.
        """
        if not self._has_open_shell():
            return False
        iteration = self._iteration
        lowest = iteration.output_ensemble(iteration.unsmeared_occupations()).free_energy
        if self.descent is not None and self.descent.is_spent:
            # The mixer's steps after a descent raise the energy a little, which is no sign of a saddle.
            lowest = min(lowest, self.descent.free_energy + FINAL_MIXING_RISE)
        gain = math.fsum(iteration.energy_parts.values()) - lowest
        if is_saddle := iteration.problem.team.agree(gain > precision * len(self._equation.model.charges)):
            self._start_descent(starts_unsmeared=True)
        return is_saddle

    def _start_descent(self, starts_unsmeared: bool) -> None:
        self.descent, self._has_spherical_atoms = Descent(self._iteration, starts_unsmeared), False
        self._mixer = self._new_mixer()  # its old steps would lead back to the saddle

    def next_density(self, residual: Residual, is_stuck: bool) -> Density:
        """Return the next input density.

        An open shell gets a descent once Anderson's mixer `is_stuck`, and that of a free atom gets one at once.
        """
        if self._must_restart_moments:
            self._has_restarted_moments = True
            return self._restarted_moments()
        is_free_atom = len(self._equation.model.charges) == 1 and self._has_vacuum.all()
        if self.descent is None and (is_stuck or is_free_atom) and self._has_open_shell():
            self._start_descent(starts_unsmeared=self._has_spherical_atoms)
        if self.descent is not None and not self.descent.is_spent:
            return self.descent.next_density(residual.output, residual.density)
        return self._mixed(residual)

    def _mixed(self, residual: Residual) -> Density:
        """Return the next input density by Anderson's or linear mixing."""
        density, step = self._iteration.density, self._preconditioned(residual)
        if self._equation.needs_plain_step(residual.norm, self.size):
            self._mixer = self._new_mixer()
        elif self.mixing_history and not (self._has_left_first_kgrid and self._is_stiff):
            # Stiff shells respond otherwise on other k-points, so they drop the history of an earlier k-grid.
            self._mixer.start_from(self.mixing_history, self._metric)
        self.mixing_history = []
        mixed: Density = self._mixer.next(density, residual.density, residual.weighted, step)
        if len(density.magnetisation) and self._mixer.depth:
            mixed = self._safeguarded(density + self._mixer.damping * (step or residual.density), mixed, residual)
        if self._is_from_atoms and self._settings.damping is None and self._mixer.depth:
            mixed = density + self._equation.first_step * (mixed - density)  # the first step from free atoms is shorter
        self._is_from_atoms = False
        return mixed

    def _safeguarded(self, plain: Density, mixed: Density, residual: Residual) -> Density:
        """Return Anderson's `mixed` density, with its extrapolation beyond `plain` linear mixing made safe.

        The extrapolation is shortened, or reversed by a negative share, if it would harm the magnetic moments.
        """
        iteration, norm = self._iteration, math.sqrt(abs(residual.weighted @ residual.density))
        share = trusted_share(iteration.basis, self._metric, iteration.density, residual.density, norm, mixed - plain)
        if (share := iteration.problem.team.agree(share)) == 1:
            return mixed
        self._mixer.forget(_KEPT_STEPS)
        return plain + share * (mixed - plain)

    def finish(self, last: Residual) -> None:
        """End a loop, and keep its `mixing_history` for the next: on other k-points, another basis or crystal.

        Only Kohn-Sham loops hand on their steps, and not after a descent. A history that was never used stays as it is.
        """
        density = self._iteration.density
        if self.descent is not None:
            self.mixing_history, self.descent = [], None
        elif not self.mixing_history and self._equation.is_stationary:
            # This call only records the last step in the history.
            self._mixer.next(density, last.density, last.weighted, self._preconditioned(last))
            self.mixing_history = self._mixer.mixing_history()[-_HANDED_ON:]
        self._mixer, self._is_from_atoms = self._new_mixer(), False
