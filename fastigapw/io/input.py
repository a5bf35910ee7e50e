"""Building a checked `Job` from a TOML file, a structure file or a mapping.

`schema` checks each key by itself. This module checks the keys against each other, and builds the model and settings.
"""

import itertools
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.io.advice import drop_unused, physical_doubts
from fastigapw.io.boundaries import with_dipole_correction
from fastigapw.io.digits import FileText
from fastigapw.io.geometry import build_geometry, check_dimension, convert_to_bohr
from fastigapw.io.moments import drop_unused_moments, starting_moments
from fastigapw.io.overrides import changes_geometry, listed, with_override
from fastigapw.io.problems import refusal, shown, warn
from fastigapw.io.schema import WITH_CORE_PHYSICS, WITH_ELECTRONS, Tables, read_tables
from fastigapw.io.source import expand_file, read_source
from fastigapw.io.structure import read_structure
from fastigapw.model.cell import Cell
from fastigapw.model.elements import SYMBOLS
from fastigapw.model.kgrids import best_axes, grid_of_spacing
from fastigapw.model.kpoints import MAX_KPOINTS, KPointSettings
from fastigapw.model.model import Model, SmoothPotential, Truncation
from fastigapw.model.nuclei import CorePhysics
from fastigapw.settings import PER_PATCH, BasisSettings, Job, PropertySettings, ScfSettings, SolverSettings

Source = str | os.PathLike[str] | Mapping[str, Any]

# The least `basis.half_width`: in bohr, or as a fraction of the cell's length if that is less. Along each axis, the
# number of plane waves grows as 1/half-width.
_LEAST_WIDTH, _LEAST_WIDTH_RATIO = 0.02, 0.005
_LEAST_ALPHA = 0.1  # the least Ewald α times the cell's length; the real-space sum grows as 1/α along each axis
_MOST_GRID_POINTS = 2**36  # the limit on the points of `basis.fft_grid`, over all axes


def load_job(source: Source, overrides: Iterable[str] = (), potential: SmoothPotential | None = None) -> Job:
    """Read and check an input. Each override has the form `basis.cutoff=30`; `source` is left unchanged."""
    return load_input(source, overrides, potential)[0]


def load_input(
    source: Source, overrides: Iterable[str], potential: SmoothPotential | None
) -> tuple[Job, FileText | None]:
    """Return the checked job, and the text that its geometry was read from.

    The text is None if a mapping, an override or a binary file gave any of the geometry.
    """
    given = read_source(source)
    raw, overrides = given.tables, listed(overrides)
    for override in overrides:
        raw = with_override(raw, override)
    tables = read_tables(raw)
    kind = tables["model"].get("kind", "kohn-sham")
    notes = drop_unused(tables, kind, tables["basis"].get("method", BasisSettings.method))
    wants_primitive = tables["cell"].pop("primitive", False)
    given_in_bohr = "lattice" in tables["cell"] and tables["cell"].get("units") == "bohr"
    origin, files, periodic, file_text = "atoms", given.files, None, None
    if "file" in tables["cell"]:
        if tables["atoms"]:
            raise refusal("atoms", "cannot be given together with cell.file, which holds the atoms; keep one")
        path = os.path.join(given.folder, os.path.expanduser(tables["cell"]["file"]))
        structure = read_structure(path, given.contents.get(path))
        origin, files = structure.key, files + structure.files
        periodic, file_text = structure.periodic, structure.file_text
        notes += expand_file(tables, kind, structure)
    elif given.text is not None and not any(map(changes_geometry, overrides)):
        file_text = FileText(given.text)
    moments = tuple(atom.get("moment") for atom in tables["atoms"])
    notes += (dropped_moments := drop_unused_moments(tables, origin))
    convert_to_bohr(tables)

    job = replace(
        build_job(tables, potential, origin),
        files=tuple(dict.fromkeys(map(os.path.abspath, files))),
        periodic=periodic,
        given_moments=moments,
        wants_primitive=wants_primitive,
    )
    # The warnings come last, so that a refused input gives no message but its error.
    for key, cause in itertools.chain(notes, physical_doubts(job.model, given_in_bohr, bool(dropped_moments))):
        warn(key, cause)
    return job, file_text


def build_job(tables: Tables, potential: SmoothPotential | None = None, origin: str = "atoms") -> Job:
    """Build the job from tables in bohr that name no file. `origin` is the key or the file that the atoms came from."""
    model = _build_model(tables, tables["model"].get("kind", "kohn-sham"), potential, origin)
    return Job(
        model,
        kpoint_settings(tables["kpoints"], model.cell),
        _basis_settings(tables["basis"], model),
        _solver_settings(tables["solver"], model),
        ScfSettings(**tables["scf"]),
        {name: table for name, table in tables.items() if table},
    ).with_properties(_property_settings(tables["properties"], model))


def placed_at(atom: Tables, position: Reals) -> Tables:
    """Return a copy of an atom's table with this Cartesian position in place of its own."""
    return {key: atom[key] for key in atom if key not in ("position", "fractional")} | {"position": position.tolist()}


def with_geometry(job: Job, model: Model) -> Job:
    """Return the job with the cell and the positions of `model`, which has the same atoms."""
    atoms = [placed_at(atom, position) for atom, position in zip(job.source["atoms"], model.positions, strict=True)]
    source = {**job.source, "cell": {"units": "bohr", "lattice": model.cell.lattice.tolist()}, "atoms": atoms}
    cell, _, positions = build_geometry(source)  # wrapped as they will be when the source is read again
    return replace(job, model=replace(job.model, cell=cell, positions=positions), source=source)


def _build_model(tables: Tables, kind: str, potential: SmoothPotential | None, origin: str) -> Model:
    """Build the model from tables in bohr. `origin` is the key or the file that the atoms came from."""
    if potential is not None and not callable(potential):
        raise refusal("potential", f"must be a function of an array of points, not {shown(potential)}")
    cell, charges, positions = build_geometry(tables)
    fields = {**tables["model"], "kind": kind}
    if kind in WITH_ELECTRONS:
        if cell.dimension != 3:
            default = "" if "kind" in tables["model"] else ", the default,"
            raise refusal("model.kind", f"{kind}{default} needs a 3D cell; in 2D choose from linear, gross-pitaevskii")
        if not len(charges):
            raise refusal("atoms", f"is missing; the {kind} model needs at least one atom")
        fields.setdefault("electrons", math.fsum(charges))
    ewald = tables["ewald"]
    if ewald and kind == "kohn-sham":
        raise refusal("ewald", "truncates the potential, which kohn-sham does not allow; remove it or set model.kind")
    if len(ewald) == 1:
        missing = "shells" if "alpha" in ewald else "alpha"
        raise refusal(f"ewald.{missing}", "is missing; [ewald] needs both alpha and shells")
    if ewald and ewald["alpha"] < (least := _LEAST_ALPHA / cell.length):
        raise refusal("ewald.alpha", f"must be at least {least:.2g} in this cell, not {ewald['alpha']:g}")
    relativity = fields.pop("relativity", CorePhysics.relativity)
    physics = CorePhysics(relativity, fields.pop("nucleus", "point" if relativity == "none" else "gaussian"))
    truncation = Truncation(**ewald) if ewald else None
    fields["moments"] = starting_moments(tables, kind, charges, fields.get("electrons", 0), origin)
    fields["fixed_moment"], _ = fields.pop("moment", None), fields.pop("spin", None)
    dipole_correction = fields.pop("dipole_correction", False)
    model = Model(cell, charges, positions, truncation=truncation, potential=potential, physics=physics, **fields)
    _check_core_physics(model)
    return with_dipole_correction(model, dipole_correction)


def _check_core_physics(model: Model) -> None:
    """Refuse relativity or a finite nucleus where the model cannot have them."""
    if not model.physics.needs_nuclear_layers:
        return
    key, value = model.physics.nuclear_layers_cause
    if model.kind not in WITH_CORE_PHYSICS:
        raise refusal(key, f"the {model.kind} model does not have {value}; only {' and '.join(WITH_CORE_PHYSICS)} do")
    if model.physics.has_dirac_cores and not model.has_electrons:
        raise refusal(key, f"{value} corrects the cores of atoms, and the {model.kind} model has none; use zora")
    if model.cell.dimension != 3:
        raise refusal(key, f"{value} needs a 3D cell")
    if (charge := model.charges.max(initial=0)) > len(SYMBOLS):
        raise refusal(key, f"{value} is for charges up to {len(SYMBOLS)}, not {charge:g}")


def _broadcast(value: Any, count: int, key: str, item: str) -> tuple[Any, ...]:
    """Return one value for each of `count` items, from a single value or a list. `item` names one in the error."""
    if not isinstance(value, list):
        return (value,) * count
    if len(value) != count:
        raise refusal(key, f"must be one number, or a list of {count} with one for each {item}, not {len(value)}")
    return tuple(value)


def _checked_points(points: list[list[float]], dimension: int, key: str) -> tuple[tuple[float, ...], ...]:
    for index, point in enumerate(points):
        check_dimension(point, dimension, f"{key}[{index}]")
    return tuple(map(tuple, points))


def kpoint_settings(table: Tables, cell: Cell) -> KPointSettings:
    """Build the settings from the `kpoints` table. A `spacing` is turned into a grid for this cell."""
    fields, dimension = dict(table), cell.dimension
    if "spacing" in table:
        fields["grid"], fields["axes"] = grid_of_spacing(cell, table["spacing"])
    if "tolerance" in table:
        fields["axes"] = best_axes(cell)
    for key in ("grid", "shift"):
        if key in table:
            fields[key] = _broadcast(table[key], dimension, f"kpoints.{key}", "axis")
    if (count := math.prod(fields.get("grid", ()))) > MAX_KPOINTS:
        key, fix = ("spacing", "raise") if "spacing" in table else ("grid", "lower")
        raise refusal(f"kpoints.{key}", f"has {count:.3g} points, more than the limit of {MAX_KPOINTS}; {fix} it")
    if "points" in table:
        if not table["points"]:
            raise refusal("kpoints.points", "is empty; leave it out to solve at Γ")
        fields["points"] = _checked_points(table["points"], dimension, "kpoints.points")
    return KPointSettings(**fields)


def _basis_settings(table: Tables, model: Model) -> BasisSettings:
    fields = dict(table)
    if "centres" in table:
        fields["centres"] = _patch_centres(table["centres"], model)
    count, item = len(table.get("centres", model.charges)), "patch"
    if table.get("method") == "iga":
        count, item = model.cell.dimension, "axis"
    for key in PER_PATCH:
        if key in table:
            fields[key] = _broadcast(table[key], count, f"basis.{key}", item)
    least = min(_LEAST_WIDTH, _LEAST_WIDTH_RATIO * model.cell.length)
    if (width := min(fields.get("half_width", ()), default=least)) < least:
        raise refusal("basis.half_width", f"must be at least {least:.2g} bohr, not {width:g}")
    if (points := table.get("fft_grid", 1) ** model.cell.dimension) > _MOST_GRID_POINTS:
        raise refusal("basis.fft_grid", f"has {points:.2g} points, more than the limit of {_MOST_GRID_POINTS:.2g}")
    if "knots" in table:
        fields["knots"] = _checked_knots(table["knots"], table.get("degree"))
    return BasisSettings(**fields)


def _patch_centres(given: list[list[float]], model: Model) -> tuple[tuple[float, ...], ...]:
    """Return the patch centres, with each atom's moved to the periodic image nearest to its wrapped nucleus."""
    cell, atoms = model.cell, len(model.charges)
    if len(given) < atoms:
        raise refusal("basis.centres", f"needs a centre for each of the {atoms} atoms, but has {len(given)}")
    centres = np.array(_checked_points(given, cell.dimension, "basis.centres")).reshape(-1, cell.dimension)
    offsets = centres[:atoms] - model.positions
    centres[:atoms] += cell.nearest_image(offsets) - offsets
    return tuple(map(tuple, centres.tolist()))


def _checked_knots(knots: list[float], degree: int | None) -> tuple[float, ...]:
    """Refuse knots that decrease, or that repeat more often than the spline degree allows."""
    for before, after in itertools.pairwise(knots):
        if after < before:
            raise refusal("basis.knots", f"must not decrease, but {after:g} follows {before:g}")
    for knot, repeats in itertools.groupby(knots):
        if (count := len(list(repeats))) > (degree or 1):
            cause = f"{knot:g} occurs {count} times, which needs a basis.degree of {count} or more"
            raise refusal("basis.knots", cause)
    return tuple(knots)


def _property_settings(table: Tables, model: Model) -> PropertySettings:
    if "force_tolerance" in table and table.get("forces") is False:
        raise refusal("properties.force_tolerance", "needs forces, and properties.forces is false")
    properties = PropertySettings(**{"forces": "force_tolerance" in table, **table})
    key = "properties.forces" if properties.forces else "properties.stress"
    if properties.are_wanted and model.kind != "kohn-sham":
        raise refusal(key, f"the {model.kind} model has no forces or stress; only kohn-sham does")
    if properties.are_wanted and model.potential is not None:
        raise refusal(key, "there are no forces or stress with an added potential")
    return properties


def _solver_settings(table: Tables, model: Model) -> SolverSettings:
    if table.get("states", math.inf) < (needed := model.least_states):
        cause = f"{table['states']} cannot hold {model.electrons:g} electrons; give {needed} or more"
        raise refusal("solver.states", cause)
    return SolverSettings(**table)
