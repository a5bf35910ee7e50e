"""Benchmarks: the regression tracker, the speed targets, the peers and the validation tables."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))  # for the reference cases
