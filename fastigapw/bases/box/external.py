"""The external potential as a load on a basis: V_out(q) for the waves, and exact weights in each patch."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fastigapw.arrays import Array, Reals
from fastigapw.basis.basis import Basis, chosen
from fastigapw.basis.box import BoxPatch, GridSampler
from fastigapw.basis.modes import Modes
from fastigapw.basis.sphere import SpherePatch
from fastigapw.basis.tensor import TensorFourier, outer
from fastigapw.errors import InputError
from fastigapw.kernels.coulomb import screening_difference
from fastigapw.model.model import Model
from fastigapw.operators.chebyshev import ChebyshevGrid
from fastigapw.operators.ewald import DECAY, EwaldPotential, erfc
from fastigapw.operators.singular import coulomb_weights

_MOST_NODES = {2: 1024, 3: 256}
_BLEND_RADII = (0.475, 0.95)  # b and a_c, as shares of the distance to the nearest face


@dataclass(frozen=True, eq=False)
class _BoxSamples:
    """V at a box's Chebyshev nodes: `smooth` lacks its nucleus's erfc(αr)/r, and `extended` only its erfc(βr)/r."""

    grid: ChebyshevGrid
    smooth: Reals
    extended: Reals
    beta: float


@dataclass(frozen=True, eq=False)
class ExternalPotential:
    """Keeps what the bases of one model have in common."""

    model: Model
    _shared: dict[Hashable, Any] = field(default_factory=dict)

    @cached_property
    def ewald(self) -> EwaldPotential:
        return EwaldPotential.of(self.model)

    @property
    def is_coulomb(self) -> bool:
        """Whether V is the potential of the nuclei alone, so that Poisson's equation gives it."""
        return self.model.truncation is None and self.model.potential is None

    def sphere_band(self, radii: Reals) -> float:
        """How far V's series runs once it is made smooth inside spheres of these radii."""
        if self.is_coulomb:
            return 0.0
        beta = DECAY / radii.min()
        return max(self.ewald.modes.radius, 2 * beta * (DECAY - 1) if beta > self.ewald.alpha else 0.0)

    def load(self, basis: Basis) -> Reals:
        fields, cell = basis.fields, self.model.cell
        boxes = basis.boxes
        if basis.spheres:
            return self._sphere_load(basis)
        if basis.settings.method == "iga":
            return fields.join(np.zeros(1), [self._whole_cell_load(boxes[0])])
        if not boxes:
            return fields.join(cell.volume * self.ewald.smoothed(fields.modes, self.model.charges * np.inf), [])
        samples = [self._box_samples(basis, number, box) for number, box in enumerate(boxes)]
        parts = [self._box_load(basis, number, box, samples[number]) for number, box in enumerate(boxes)]
        if basis.settings.extension == "erf":
            return fields.join(self._erf_extension(fields.modes, boxes, samples), parts)
        return fields.join(cell.volume * self._sampled(basis, boxes), parts)

    def _sphere_load(self, basis: Basis) -> Reals:
        spheres = basis.spheres
        betas = np.array([max(self.ewald.alpha, DECAY / sphere.radius) for sphere in spheres])
        modes = Modes(self.model.cell, self.sphere_band(np.array([sphere.radius for sphere in spheres])))
        series = self.ewald.smoothed(modes, betas)

        def inside(sphere: SpherePatch, charge: float, beta: float) -> Reals:
            own = sphere.radial_field(lambda r: erfc(beta * r) / r, np.zeros(3))
            return sphere.sampler(modes).field(series) - charge * own

        parts = list(map(inside, spheres, self.model.charges, betas))
        return basis.fields.load(basis.fields.join(basis.fields.modes.adopt(modes, series), parts))

    def _whole_cell_load(self, box: BoxPatch) -> Reals:
        load = box.field_weights * box.sampler(self.ewald.modes).field(self.ewald.series)
        for offset, charge, _ in zip(*self.ewald.sources(box.centre, box.half_widths), strict=True):
            load -= charge * coulomb_weights([axis.rule for axis in box.axes], offset, self.ewald.alpha)
        return load

    def _box_samples(self, basis: Basis, number: int, box: BoxPatch) -> _BoxSamples:
        ewald, dimension, width = self.ewald, self.model.cell.dimension, float(box.half_widths[0])
        asked = basis.settings.chebyshev if basis.settings.extension == "erf" else None
        key = (number, width, asked)
        if key not in self._shared:
            has_nucleus = number < len(basis.offsets)
            clearance = width - np.abs(basis.offsets[number]).max() if has_nucleus else np.inf
            beta = max(ewald.alpha, DECAY / clearance)
            offsets, charges, gaps = ewald.sources(box.centre, box.half_widths)
            others = gaps > 0
            neighbour = 32 / math.asinh(gaps[others].min() / width) if others.any() else 0
            phase = ewald.modes.radius * width
            series = phase + 8 * phase ** (1 / 3) + 12
            count = asked or int(max(2 * DECAY * beta * width * (beta > ewald.alpha), series, neighbour))
            if count > _MOST_NODES[dimension]:
                raise InputError(
                    f"basis.half_width: box {number} would need {count} Chebyshev nodes along an edge, as the "
                    "potential varies so fast across it; make it smaller"
                )
            grid = ChebyshevGrid(width, count)
            smooth = ewald.screened_on_grid([grid.nodes] * dimension, offsets[others], charges[others])
            smooth += GridSampler(ewald.modes, [grid.nodes + x for x in box.centre]).field(ewald.series)
            own = np.zeros(smooth.shape)
            if has_nucleus:
                distances = np.sqrt(outer([(grid.nodes - x) ** 2 for x in basis.offsets[number]], np.add))
                screening_difference(distances.ravel(), ewald.alpha, beta, own.reshape(-1))
                own *= self.model.charges[number]
            self._shared[key] = _BoxSamples(grid, smooth, smooth - own, beta)
        samples: _BoxSamples = self._shared[key]
        return samples

    def _box_load(self, basis: Basis, number: int, box: BoxPatch, samples: _BoxSamples) -> Reals:
        if box not in self._shared:
            rules = [axis.rule for axis in box.axes]
            load = box.field_weights * samples.grid.interpolate(samples.smooth, [rule.points for rule in rules])
            if number < len(basis.offsets):
                load -= self.model.charges[number] * coulomb_weights(rules, basis.offsets[number], self.ewald.alpha)
            self._shared[box] = load
        weights: Reals = self._shared[box]
        return weights

    def _erf_extension(self, modes: Modes, boxes: list[BoxPatch], samples: list[_BoxSamples]) -> Array:
        """FFT-Chebyshev with erf(βr)/r as the extension, whose transform over the cell is known."""
        betas = np.array([own.beta for own in samples[: len(self.model.charges)]])
        integrals = self.model.cell.volume * self.ewald.smoothed(modes, betas)
        fourier = TensorFourier(modes.vectors[modes.zero :])
        for box, own in zip(boxes, samples, strict=True):
            half = own.grid.fourier_integrals(own.extended, fourier)
            integrals -= np.concatenate([half[:0:-1].conj(), half]) * modes.phases(box.centre)
        return integrals

    def _sampled(self, basis: Basis, boxes: list[BoxPatch]) -> Array:
        from fastigapw.operators.sampled_vout import Blend, fft_chebyshev, masked_fft

        settings, modes = basis.settings, basis.fields.modes
        outlines = [(box.centre, float(box.half_widths[0])) for box in boxes]
        grid = chosen(settings.fft_grid)
        if grid <= 2 * modes.bounds.max():
            raise InputError(f"basis.fft_grid: this cutoff needs more than {2 * modes.bounds.max()} points, not {grid}")
        if settings.extension == "masked":
            return masked_fft(self.ewald, outlines, modes.indices, grid)
        blends = [
            Blend(centre + offset, *(share * (width - np.abs(offset).max()) for share in _BLEND_RADII))
            for (centre, width), offset in zip(outlines, basis.offsets, strict=False)
        ]
        return fft_chebyshev(self.ewald, outlines, blends, modes.indices, grid, chosen(settings.chebyshev))
