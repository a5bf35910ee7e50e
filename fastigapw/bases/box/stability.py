"""Whether the paper's penalty keeps the kinetic form positive. If it does not, spurious low eigenvalues appear."""

from __future__ import annotations

import dataclasses

import numpy as np

from fastigapw.basis.basis import chosen
from fastigapw.basis.layout import separations
from fastigapw.errors import InputError
from fastigapw.operators.box_operator import BoxOperator
from fastigapw.operators.space import HybridSpace, Space
from fastigapw.solvers.schur import dense_complement, is_dense, low_rank_inverse

_MARGIN = 0.9  # just above the limit the form is positive, but a spurious mode is still low


def check_penalty(space: Space) -> None:
    form, basis = space.discretisation, space.basis
    if basis.settings.penalty is None or not basis.boxes:
        return
    # A quarter of each side's trace constant is enough. This is a generous one for the waves, in a thin gap too.
    widths = np.array(chosen(basis.settings.half_width))
    gaps = (
        separations(basis.model.cell, np.array([box.centre for box in basis.boxes]), "box") - widths - widths[:, None]
    )
    outer = basis.wave_radius * (1 + basis.wave_radius * widths.max()) + 200 / gaps.min()
    if all(form.penalty(box) >= (max(a.trace_constant for a in box.axes) + outer) / 4 for box in basis.boxes):
        return
    weaker = form.maker(dataclasses.replace(basis.settings, penalty=_MARGIN * basis.settings.penalty))
    if not _is_positive(HybridSpace(weaker, space.kpoint)):
        raise InputError(
            f"basis.penalty: {basis.settings.penalty:g} is too small to be stable on this basis, and would give "
            "spurious low eigenvalues; raise it (the paper uses 20), or leave it out to have σ computed"
        )


def _is_positive(space: HybridSpace) -> bool:
    shift = 0.1 * (2 * np.pi / space.basis.model.cell.length) ** 2
    for operator in space.discretisation.patch_operators:
        if isinstance(operator, BoxOperator) and operator.inverse.energies.min() + shift <= 0:
            return False
    if not is_dense(space):
        return low_rank_inverse(space, shift).lowest > -1e-11
    scale = 1 / np.sqrt(space.waves.kinetic + shift)
    return bool(np.linalg.eigvalsh(scale[:, None] * dense_complement(space, shift) * scale)[0] > -1e-11)
