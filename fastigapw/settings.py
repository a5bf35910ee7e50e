"""The settings of a run, once the input has been checked. Units are atomic, and None means that the program chooses."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from fastigapw.model.kpoints import KPointSettings
from fastigapw.model.model import Model

# The keys of `[basis]` that hold one number for each patch.
PER_PATCH = ("elements", "half_width", "layers", "grading", "lmax", "condensation", "nuclear_layers")


@dataclass(frozen=True)
class BasisSettings:
    """The `[basis]` table, as the user gave it. The fields named in `PER_PATCH` hold one entry for each patch."""

    method: str = "iga-pw"  # or "pw", "iga"
    patch: str | None = None  # "box" or "sphere"
    tolerance: float = 1e-4
    estimate: bool = False
    cutoff: float | None = None  # the paper's K, with K_max = 2πK/L for a cell of length L
    degree: int | None = None
    elements: tuple[int, ...] | None = None
    half_width: tuple[float, ...] | None = None  # a sphere's radius R_MT, or half of a box's edge
    penalty: float | None = None
    layers: tuple[int, ...] | None = None  # geometric layers towards a box's nucleus
    grading: tuple[float, ...] | None = None  # the ratio of one layer to the next
    knots: tuple[float, ...] | None = None  # interior knots on (0, 1), shared by every box
    centres: tuple[tuple[float, ...], ...] | None = None  # one for each atom, then empty boxes
    lmax: tuple[int, ...] | None = None  # the highest angular momentum in a sphere
    condensation: tuple[float, ...] | None = None  # the error allowed to condensing a sphere; 0 keeps every unknown
    nuclear_layers: tuple[int, ...] | None = None  # steeply graded layers in a sphere's innermost element
    precision: float | None = None  # the error allowed to integrals and solvers
    extension: str = "erf"  # or "blend", "masked": how the interstitial potential is integrated round boxes
    fft_grid: int | None = None  # points along a cell edge for "blend" and "masked"
    chebyshev: int | None = None  # Chebyshev nodes along a box edge
    for_forces: bool = False  # not an input key: it follows from [properties]


@dataclass(frozen=True)
class SolverSettings:
    """The `[solver]` table."""

    name: str | None = None  # "lapack", "lobpcg" or "primme"
    preconditioner: str = "schur"  # or "trace-block", "jacobi", "none"
    states: int | None = None
    max_iterations: int | None = None
    tolerance: float | None = None


@dataclass(frozen=True)
class ScfSettings:
    """The `[scf]` table."""

    mixing: str = "anderson"  # or "linear"
    damping: float | None = None
    max_iterations: int | None = None
    tolerance: float | None = None


@dataclass(frozen=True)
class PropertySettings:
    """The `[properties]` table. `stress_tolerance` is not an input key."""

    forces: bool = False
    stress: bool = False
    force_tolerance: float | None = None
    stress_tolerance: float | None = None

    @property
    def are_wanted(self) -> bool:
        return self.forces or self.stress


@dataclass(frozen=True)
class Job:
    """Everything that one run needs. `source` is the input as plain data that names no other file.

    Three fields let the package's own callers save work, and are not input keys. `is_for_energy` says that the
    eigenvalues will not be read, so they need not converge. The SCF loop may stop at `slack` times the basis's
    precision. The error estimate is split by element only if `wants_species` is true.
    """

    model: Model
    kpoints: KPointSettings
    basis: BasisSettings = BasisSettings()
    solver: SolverSettings = SolverSettings()
    scf: ScfSettings = ScfSettings()
    source: dict[str, Any] = field(default_factory=dict)
    is_for_energy: bool = False
    properties: PropertySettings = PropertySettings()
    slack: float | None = None
    wants_species: bool = True
    largest_residual: float | None = None  # a cap on the final SCF residual, for differences of forces
    files: tuple[str, ...] = ()  # the absolute path of each file that was read to make the job
    periodic: tuple[bool, ...] | None = None  # what a structure file says of each axis; all are solved as periodic
    given_moments: tuple[Any, ...] = ()  # each atom's moment or None, kept for output files even without spin
    wants_primitive: bool = False  # `cell.primitive`, which `read_job` applies and `source` does not hold

    def with_properties(self, properties: PropertySettings) -> Self:
        """Return this job with other `properties`, and with its basis marked for forces if they need that."""
        return replace(self, properties=properties, basis=replace(self.basis, for_forces=properties.are_wanted))
