"""How energy levels are shown: in eV from the Fermi level for crystals, and in hartree for model problems."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from ase.units import Hartree

from fastigapw.arrays import Reals
from fastigapw.result import Result, run_of
from fastigapw.scf.equations import equation_of

_CORE_GAP = 0.55  # hartree: levels below a gap this wide are cores


@dataclass(frozen=True)
class EnergyAxis:
    zero: float
    scale: float
    label: str

    @classmethod
    def of(cls, result: Result) -> EnergyAxis:
        if not equation_of(run_of(result).model).measures_levels and result.fermi_level is not None:
            return cls(result.fermi_level, Hartree, "Energy from the Fermi level (eV)")
        return cls(0.0, 1.0, "Energy (Ha)")

    def __call__(self, energies: Reals) -> Reals:
        return (energies - self.zero) * self.scale

    def window(self, bands: Reals) -> tuple[float, float]:
        """From the bottom of the valence bands to where bands start to be missing."""
        low, high = bands.min(axis=0), bands.max(axis=0)
        bottom, top = low[0], high[-1]
        if self.scale != 1:
            cores = np.flatnonzero((low[1:] - high[:-1] > _CORE_GAP) & (low[1:] < self.zero))
            bottom, top = low[cores[-1] + 1] if len(cores) else bottom, max(low[-1], self.zero + 0.1)
        margin = 0.04 * (top - bottom) + 1e-3
        return float((bottom - margin - self.zero) * self.scale), float((top + margin - self.zero) * self.scale)
