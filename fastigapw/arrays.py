"""Array types. Blocks of states are C-ordered, with one state to a column."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # real or complex
Reals = NDArray[np.float64]
Indices = NDArray[np.integer[Any]]
