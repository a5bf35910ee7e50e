"""Kerker's preconditioner. A metal screens a long wave of charge by q²/(q² + k₀²), so the step is cut by that."""

from fastigapw.arrays import Reals
from fastigapw.hybrid.fields import FieldSpace
from fastigapw.hybrid.modes import Modes

_SCREENING = 0.8  # k₀, in 1/bohr; `python -m perf.refit scf` counts the steps at other values
_BAND = 2.5 * _SCREENING  # shorter waves are hardly screened


class Kerker:
    def __init__(self, fields: FieldSpace) -> None:
        self._fields, self._modes = fields, Modes(fields.modes.cell, _BAND)
        self._samplers = [patch.sampler(self._modes) for patch in fields.patches]
        lengths = self._modes.lengths
        self._share = _SCREENING**2 / (lengths**2 + _SCREENING**2) * (lengths > 0)

    def __call__(self, residual: Reals) -> Reals:
        fields, modes = self._fields, self._modes
        outside, parts = fields.split(fields.load(residual))  # from which its true Fourier coefficients follow
        moments = modes.adopt(fields.modes, outside)
        for sampler, part in zip(self._samplers, parts, strict=True):
            moments = moments + sampler.moments(part)
        screened = self._share * moments / modes.cell.volume
        inside = [sampler.field(screened) for sampler in self._samplers]
        return residual - fields.join(fields.modes.adopt(modes, screened), inside)
