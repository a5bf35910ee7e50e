"""What it costs to give all the images of a nudged elastic band one calculator."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from ase import Atoms
from ase.build import bulk

from perf.harness.timing import best_times
from perf.peers.ratios import Ratio, slower, study_of_ratios
from tests.cases.neb import relaxed_band

_STEPS = 5  # of the optimiser


def _shared_against_own(work: str, atoms: Atoms, hop: tuple[float, ...], **keywords: Any) -> Ratio:
    bands = (partial(relaxed_band, atoms, hop, shared, _STEPS, threads=1, **keywords) for shared in (True, False))
    times = best_times(*bands, rounds=3, budget=60)
    return slower(f"{work}: five images on one calculator", "the time with one for each", 1.3, *times)


def helium() -> Iterator[Ratio]:
    """The images lie a far, a near and a small step apart, in the terms of docs/calculator.md."""
    atoms = Atoms("He2", [(0, 0, 0), (0.7, 1.3, 1.6)], cell=(3, 3.1, 3.2), pbc=True)
    for length in (1.6, 0.8, 0.3):
        yield _shared_against_own(f"He moved by {length} Å", atoms, (length, 0, 0), kpts=(1, 1, 1), tolerance=0.05)


def vacancy() -> Iterator[Ratio]:
    atoms = bulk("LiH", "rocksalt", a=4.08, cubic=True)
    hop = tuple(atoms.pop(1).position - atoms.positions[-1])
    yield _shared_against_own("A hydrogen vacancy in LiH", atoms, hop, kpts=(2, 2, 2), smearing=0.1)


STUDIES = [study_of_ratios("neb", "What NEB images lose by sharing a calculator.", (helium, vacancy))]
