"""Which projections a picture shows: those of each element and l that matter, under short names."""

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.model.model import COLLAPSED
from fastigapw.properties.states import ORBITALS
from fastigapw.result import Result

SPIN_STYLES = (("spin up", "#0072B2"), ("spin down", "#D55E00"))
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")  # Okabe and Ito's, for the colour-blind
_LEAST_SHARE = 0.04  # of the heaviest channel


def site_names(result: Result) -> tuple[str, ...]:
    """Each atom's symbol, with the sign of its moment if its element has both."""
    symbols = np.array(result.structure["symbols"])
    moments = np.zeros(len(symbols)) if result.magnetic_moments is None else result.magnetic_moments
    signs = np.sign(moments) * (np.abs(moments) > COLLAPSED)
    marks = {1: "(+)", 0: "", -1: "(−)"}
    return tuple(
        symbol + marks[sign] * bool(np.ptp(signs[symbols == symbol]) > 1)
        for symbol, sign in zip(symbols.tolist(), signs.tolist(), strict=True)
    )


def main_channels(sites: tuple[str, ...], projections: Reals, is_shown: np.ndarray) -> dict[str, Reals]:
    """Summed over equal sites. `projections` ends in [atom, orbital], and `is_shown` covers its other axes."""
    channels = {
        f"{site} {orbital}": projections[..., np.equal(sites, site), number].sum(axis=-1)
        for site in dict.fromkeys(sites)
        for number, orbital in enumerate(ORBITALS)
    }
    weights = {name: float((own * is_shown).sum()) for name, own in channels.items()}
    least = max(
        _LEAST_SHARE * max(weights.values()),
        sorted(weights.values())[-len(COLOURS) :][0] * (len(weights) > len(COLOURS)),
    )
    return dict([(name, own) for name, own in channels.items() if weights[name] >= least][: len(COLOURS)])
