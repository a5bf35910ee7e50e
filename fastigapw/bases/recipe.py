"""Richer bases, against which an error is measured. Each step must remove well over half of the error it aims at."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fastigapw.basis.basis import chosen
from fastigapw.model.model import Model
from fastigapw.settings import BasisSettings


def richer_waves(model: Model, settings: BasisSettings) -> BasisSettings:
    """Symmetric states feel only some shells of waves, so the step spans more than one."""
    if settings.method == "iga":
        return settings
    cutoff, is_plane = chosen(settings.cutoff), model.cell.dimension == 2
    if not settings.half_width:
        return replace(settings, cutoff=max(cutoff * (2 if is_plane else 1.6), cutoff + 2))
    by_reach = (2.5 if is_plane else 1.5) / min(settings.half_width) * model.cell.length / (2 * np.pi)
    step = max(by_reach, 0.15 * cutoff, 1.5 if is_plane else 0.9)
    return replace(settings, cutoff=cutoff + step, extension="erf", fft_grid=None, chebyshev=None)


def richer_patches(settings: BasisSettings) -> BasisSettings:
    if settings.method == "iga":
        return replace(settings, elements=tuple(2 * count for count in chosen(settings.elements)))
    if not settings.half_width:
        return settings
    degree = chosen(settings.degree)
    settings = replace(settings, degree=degree + 1, penalty=None)
    if settings.knots is not None:
        breaks = np.unique([0.0, *settings.knots, 1.0])
        return replace(settings, knots=tuple(np.sort([*settings.knots, *(breaks[1:] + breaks[:-1]) / 2]).tolist()))
    grading, layers = chosen(settings.grading), chosen(settings.layers)
    finer, deeper = max(grading**0.88, 0.5), 0.45
    if settings.patch == "sphere":
        settings, deeper = replace(settings, lmax=chosen(settings.lmax) + 2), 0.65
    elif degree >= 4 and min(layers) >= 4 and max(chosen(settings.elements)) <= 2:
        # The whole mesh is geometric, and the error goes as a high power of its step, so the degree can stay.
        settings, finer, deeper = replace(settings, degree=degree), grading ** (0.15 ** (1 / (2 * degree + 1))), 0.42
    else:
        settings = replace(settings, elements=tuple(n + 2 * (n // 8) * any(layers) for n in chosen(settings.elements)))
    counts = [math.ceil((count * math.log(grading) + math.log(deeper)) / math.log(finer) - 0.2) for count in layers]
    return replace(settings, grading=finer, layers=tuple(max(count, 2) for count in counts))
