"""The ASE calculator `IGAPW`, which works in eV and Å.

The class follows ASE's protocol. The module `input` turns atoms and keywords into a job, and `results` turns the job's
result into ASE's dictionary.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, Parameters, all_changes, compare_atoms, equal, kpts2kpts
from ase.dft.kpoints import BandPath
from ase.outputs import Properties
from ase.units import Bohr, Hartree

from fastigapw.arrays import Indices, Reals
from fastigapw.calculator.input import check_keywords, copy_value, make_job, open_axes_notice
from fastigapw.calculator.results import make_results, single_fermi_level, spin_fermi_levels
from fastigapw.driver import with_warnings
from fastigapw.io.ase_kpts import full_zone
from fastigapw.io.extras import warn_of_unused_info
from fastigapw.io.problems import refusal, warn
from fastigapw.io.reading import checked_job
from fastigapw.model.model import Model
from fastigapw.model.nuclei import CorePhysics
from fastigapw.moving.seen import SeenGeometries
from fastigapw.properties.paths import path_for
from fastigapw.result import Result, run_of
from fastigapw.settings import BasisSettings

__all__ = ["IGAPW"]

_FILE_KEYWORDS = ("label", "directory")
_ASE_KEYWORDS = (*_FILE_KEYWORDS, "restart", "ignore_bad_restart_file")


class IGAPW(Calculator):
    """An ASE calculator of all-electron Kohn-Sham energies, forces and stress.

    xc: "pbe", "pbesol", "revpbe", "lda", "lda-pz" or "lda-vwn".
    relativity: "none", "zora" or "zora-dirac".
    nucleus: "point" or "gaussian", which is the default with relativity.
    spinpol: collinear spin, started from the atoms' initial magnetic moments if they have any.
    charge: the cell's net charge, in units of the proton's. A uniform background cancels it.
    dipole_correction: True, False, or the axis "a", "b" or "c". By default a neutral slab with one open axis has it.
    kpts: a Monkhorst-Pack size, {"size" or "density", "gamma"}, {"tolerance": eV per atom}, a list of points, or a
        BandPath (at fixed density).
    smearing: k_B·T of the Fermi-Dirac occupations, in eV.
    tolerance: the error wanted in the energy, in eV per atom.
    force_tolerance: the error wanted in each component of a force, in eV/Å.
    threads: the most threads to use.
    overrides: further input keys in atomic units, such as ["scf.max_iterations=200"].

    ASE's own keywords, such as label and directory, are accepted. No file is read or written.
    """

    implemented_properties: ClassVar[list[str]] = ["energy", "free_energy", "forces", "stress", "magmom", "magmoms"]  # type: ignore[misc]
    default_parameters: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "xc": Model.xc,
        "relativity": CorePhysics.relativity,
        "nucleus": None,
        "spinpol": False,
        "charge": 0.0,
        "dipole_correction": None,
        "kpts": (1, 1, 1),
        "smearing": Model.smearing * Hartree,
        "tolerance": BasisSettings.tolerance * Hartree,
        "force_tolerance": None,
        "threads": None,
        "overrides": (),
    }
    discard_results_on_any_change = True
    directory: str
    results: dict[str, Any]

    def __init__(self, atoms: Atoms | None = None, **parameters: Any) -> None:
        self.result: Result | None = None
        self._ground: tuple[Atoms, Result] | None = None  # the last self-consistent run, and its atoms
        self._last_set: dict[str, Any] = {}  # a private copy of each keyword, to notice changes in place
        self._was_given_kpts = self._wants_forces = self._has_two_fermi_levels = False
        self._geometries, self._last_notice = SeenGeometries(), ""
        for_ase = {key: parameters.pop(key) for key in _ASE_KEYWORDS if key in parameters}
        if for_ase.pop("restart", None) is not None:
            warn("restart", "is not used: the calculator reads no file; fastigapw.run restarts from a checkpoint")
        super().__init__(atoms=atoms, **{key: value for key, value in for_ase.items() if value is not None})
        self.set(**parameters)

    def set(self, **parameters: Any) -> dict[str, Any]:
        """Check and set keywords, and return the ones that changed. A value of None restores the default."""
        if "parameters" in parameters:  # ASE's keyword that names a file of keywords
            parameters = Parameters.read(parameters.pop("parameters")) | parameters
        file_keywords = {key: parameters.pop(key) for key in _FILE_KEYWORDS if key in parameters}
        check_keywords(parameters, self.default_parameters)
        if "label" in file_keywords:
            directory, self.label = self.directory, file_keywords["label"]
            if self.directory == ".":  # ASE's setter forgets the directory unless the label names one
                self.directory = directory
        if "directory" in file_keywords:
            self.directory = file_keywords["directory"] or "."
        if "kpts" in parameters:
            self._was_given_kpts = parameters["kpts"] is not None
        given = {key: copy_value(self.default_parameters[key] if x is None else x) for key, x in parameters.items()}
        for key in given.keys() & self._last_set.keys():
            if parameters[key] is self.parameters[key]:  # it may have been changed in place, through `parameters`
                self.parameters[key] = self._last_set[key]
        self._last_set |= copy.deepcopy(given)
        if isinstance(given.get("kpts"), BandPath) or isinstance(self.parameters.get("kpts"), BandPath):
            self.parameters["kpts"] = self.parameters["kpts"] if "kpts" not in given else None  # paths do not compare
        changed: dict[str, Any] = super().set(**given)
        self._wants_forces &= not changed
        if self._ground and changed.keys() - {"kpts", "threads"}:
            self._ground = (Atoms(), self._ground[1])  # still a good start, but no longer this ground state
        return changed

    def get_property(self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True) -> Any:
        """Return a property. Without spin the moments are 0, and are not stored lest ASE write them into its files."""
        if name not in ("magmom", "magmoms") or not allow_calculation:
            return super().get_property(name, atoms, allow_calculation)
        super().get_property("energy", atoms)
        if self.get_spin_polarized():
            return super().get_property(name, atoms)
        return 0.0 if name == "magmom" else np.zeros(len(self.atoms or ()))

    def reset(self) -> None:
        super().reset()
        self.result = None

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = tuple(all_changes),
    ) -> None:
        """Solve for the ground state, or for the bands at its density if `kpts` is a band path, and fill `results`."""
        super().calculate(atoms, list(properties), list(system_changes))
        self.results, self.result = {}, None
        if self.atoms is None:
            raise refusal("atoms", "none are attached; set atoms.calc to this calculator")
        # Once forces were asked for they are always computed, as an optimiser may ask for the energy first.
        self._wants_forces |= not {"forces", "stress"}.isdisjoint(properties)
        if (band_path := self._band_path()) is None:
            result = self._solve(self.atoms, "stress" in properties)
        elif self._wants_forces:
            self._wants_forces = False
            raise refusal("kpts", "a band path has no forces or stress; use a k-grid")
        elif self._ground is None or compare_atoms(self._ground[0], self.atoms):
            cause = "a band path keeps the density fixed, so first get the energy on a k-grid"
            raise refusal("kpts", f"{cause}, with these atoms and their initial moments")
        else:
            result = self._ground[1]
        self.results, self.result = make_results(result, band_path, self.parameters["threads"]), result
        self._has_two_fermi_levels = single_fermi_level(result) is None

    def export_properties(self) -> Properties:
        return Properties({**self.results, **getattr(self.results, "electronic", {})})

    def _band_path(self) -> BandPath | None:
        """Return `kpts` as a band path of this cell, or None if it is a grid or a list of points."""
        kpts = self.parameters["kpts"]
        if not (isinstance(kpts, BandPath) or (isinstance(kpts, Mapping) and "path" in kpts)):
            return None
        assert self.atoms is not None
        return path_for(self.atoms.cell.array / Bohr, kpts2kpts(kpts, self.atoms))

    def _solve(self, atoms: Atoms, wants_stress: bool) -> Result:
        """Solve for the ground state, reusing the basis and the density of earlier geometries where they serve."""
        has_default_kpts = not self._was_given_kpts and equal(self.parameters["kpts"], self.default_parameters["kpts"])
        job = make_job(atoms, self.parameters, has_default_kpts, self._wants_forces)
        if not atoms.pbc.all() and (notice := open_axes_notice(atoms, job)) != self._last_notice:
            warn("atoms", notice)
            self._last_notice = notice
        if not self._geometries.has_forces_near(job.model):  # check only the first of a run of nearby geometries
            job = checked_job(job)
            warn_of_unused_info(atoms, job.model)
        if not (is_dynamics := bool(atoms.get_momenta().any())):
            job = self._geometries.with_differences(job, wants_stress)
        result = with_warnings(self._geometries.solve(job, self.parameters["threads"], is_dynamics))
        self._ground = atoms.copy(), result
        return result

    def _result_named(self, name: str) -> Any:
        """Return one of `results`. If there are none, first calculate them for the attached or the last atoms."""
        if not self.results:
            self.calculate(self.atoms if self.atoms is not None or self._ground is None else self._ground[0] or None)
        return self.results[name]

    def band_structure(self) -> Any:
        from ase.spectrum.band_structure import get_band_structure

        self._result_named("eigenvalues")
        # Given no path, ASE guesses one from the points, and loses its breaks and names.
        return get_band_structure(calc=self, path=copy.deepcopy(self._band_path()))

    def get_fermi_level(self) -> float:
        """Return the Fermi level. With a fixed moment, it is an energy that parts filled from empty in both spins."""
        level = float(self._result_named("fermi_level"))
        if self._has_two_fermi_levels:
            cause = "no one energy parts filled from empty states, so ASE's gap and density of states will be wrong"
            warn("model.moment", f"{cause}; this is the mean of the two in get_fermi_levels()")
        return level

    def get_fermi_levels(self) -> Reals:
        """Return the Fermi level of each spin. The two differ only if the moment is fixed."""
        self._result_named("fermi_level")
        assert self.result is not None
        return spin_fermi_levels(self.result) * Hartree

    def get_eigenvalues(self, kpt: int = 0, spin: int = 0) -> Reals:
        return np.array(self._result_named("eigenvalues")[spin, kpt])

    def get_occupation_numbers(self, kpt: int = 0, spin: int = 0) -> Reals:
        """Return the occupation of each band: from 0 to 2, or to 1 with spin, without the k-point's weight."""
        return np.array(self._result_named("occupations")[spin, kpt])

    def get_ibz_k_points(self) -> Reals:
        return np.array(self._result_named("ibz_kpoints"))

    def get_bz_k_points(self) -> Reals:
        """Return the whole k-grid in ASE's order, or the points of a list or a path as they were given."""
        return self._full_zone()[0]

    def get_bz_to_ibz_map(self) -> Indices:
        """Return, for each point of `get_bz_k_points`, the index of its equivalent in `get_ibz_k_points`."""
        return self._full_zone()[1]

    def _full_zone(self) -> tuple[Reals, Indices]:
        """Return the k-points of the whole zone, and the index of the irreducible point that stands for each.

        They come from the run and not from `kpts`, as overrides may have changed the grid.
        """
        irreducible = self.get_ibz_k_points()
        if self._band_path() is not None:
            return irreducible, np.arange(len(irreducible))
        assert self.result is not None
        return full_zone(run_of(self.result).job.kpoints, run_of(self.result).solution.kpoints)

    def get_k_point_weights(self) -> Reals:
        return np.array(self._result_named("kpoint_weights"))

    def get_number_of_bands(self) -> int:
        return int(self._result_named("eigenvalues").shape[2])

    def get_number_of_spins(self) -> int:
        return len(self._result_named("eigenvalues")) if self.results else 1 + bool(self.parameters["spinpol"])

    def get_spin_polarized(self) -> bool:
        return self.get_number_of_spins() == 2
