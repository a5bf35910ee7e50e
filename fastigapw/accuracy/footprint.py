"""The memory that a basis will need, worked out before anything large is made. It aims at a factor of two.

`python -m perf.refit memory` measures peaks and fits the numbers again.
"""

import math

from fastigapw.bases.recipe import Recipe, Sizes
from fastigapw.hybrid.wave_block import dense_limit
from fastigapw.model.model import Model
from fastigapw.scf.equations import equation_of
from fastigapw.scf.spectrum import KEPT_MATRICES, KEPT_MATRIX_BYTES, KEPT_STATE_BYTES
from fastigapw.solvers.kpoint import guard_count
from fastigapw.solvers.schur import DENSE_RANK_RATIO, expected_rank

_ITEM, _LONE_ITEM = 16, 12  # bytes of a coefficient; a lone k-point is often real
_WORKING_COPIES = 32  # of its states, that an eigensolver holds
_KEPT_MATRICES, _WORKING_MATRICES, _WORKING_FACTORS = 3, 5, 3  # of waves by waves, and of waves by the Schur rank
# Bytes for each point of the waves' FFT grid, mode of a field, entry of a patch's matrix and value of its field.
_PER_GRID_POINT, _PER_MODE, _PER_ENTRY, _PER_VALUE = 70, 400, 44, 40
_PER_MODE_ON_FINE_GRID = {2: 500, 3: 1500}  # by dimension
_MIXER_FIELDS = 30
_PER_LEVEL, _PER_WAVE = (
    100,
    32,
)  # bytes that every k-point holds: its levels, with their errors and filling; its indices


def expected_bytes(model: Model, recipe: Recipe, states: int, kpoints: int, threads: int = 1) -> float:
    """For one solve of `kpoints` k-points in this process."""
    cell, sizes = model.cell, recipe.sizes(model.cell)
    item, waves = _ITEM if kpoints > 1 else _LONE_ITEM, 1 + cell.waves_within(sizes.wave_radius)
    box_over_ball = (4 if cell.dimension == 2 else 6) / math.pi
    grid_points = box_over_ball * (1 + cell.waves_within(2 * sizes.wave_radius))
    of_states = item * (states + guard_count(states)) * (waves + sizes.unknowns)
    kept, working = 0.0, _WORKING_COPIES * of_states + _PER_GRID_POINT * grid_points
    if sizes.reaches:
        rank = expected_rank(cell.dimension, sizes.wave_radius, sizes.reaches)
        is_dense = waves <= dense_limit(cell.dimension, len(sizes.surface_moments))
        if is_dense or waves <= DENSE_RANK_RATIO * rank:
            kept += (_KEPT_MATRICES if is_dense else 1) * item * waves**2
            working += _WORKING_MATRICES * item * waves**2
        else:
            kept += item * waves * rank
            working += _WORKING_FACTORS * item * waves * rank
        kept += item * waves * sum(sizes.surface_moments)
    keeping = min(kpoints, max(KEPT_MATRICES, KEPT_MATRIX_BYTES / (kept + 1)))
    all_states = min(kpoints * of_states, KEPT_STATE_BYTES + keeping * of_states)
    of_kpoints = keeping * kept + all_states + kpoints * (_PER_LEVEL * states + _PER_WAVE * waves)
    return float(_shared_bytes(model, sizes) + of_kpoints + min(threads, kpoints) * working)


def _shared_bytes(model: Model, sizes: Sizes) -> float:
    modes = 1 + model.cell.waves_within(max(2 * sizes.wave_radius, sizes.least_band))
    shared = (
        (_PER_MODE + 8 * sizes.tables) * modes + _PER_ENTRY * sizes.matrix_entries + _PER_VALUE * sizes.field_values
    )
    has_density = equation_of(model).is_self_consistent
    if has_density or sizes.tables:
        shared += _PER_MODE_ON_FINE_GRID[model.cell.dimension] * modes
    return shared + has_density * model.spins * _MIXER_FIELDS * 8 * (2 * modes + sizes.field_values)
