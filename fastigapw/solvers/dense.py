"""A direct eigensolver for small generalised eigenproblems H x = λ M x.

M may be singular to rounding, as plane waves are nearly dependent in the interstitial region. But H - sM is positive
definite for a shift s below the spectrum. So the lowest λ are found as the largest μ = 1/(λ - s) of M x = μ (H - sM) x,
which also spares the lowest λ the rounding of the huge eigenvalues of H.
"""

import contextlib
import threading
from collections.abc import Callable

import numpy as np

from fastigapw.arrays import Array
from fastigapw.errors import InputError
from fastigapw.numerics.lapack import largest_eigenpairs
from fastigapw.solvers.eigenpairs import Eigenpairs, too_few_functions

# How far s lies below the guess at the lowest eigenvalue, at first and at most, in hartree. Each failure multiplies
# that depth by the last number. All three are choices.
_FIRST_DEPTH, _DEEPEST, _DEPTH_GROWTH = 1.0, 1e12, 8
# Matrices up to this order are built in many short NumPy calls. Threads that made them at once would spend their time
# handing over the interpreter's lock, so they take turns, while the others are in LAPACK.
_SMALL_ORDER, _BUILD_LOCK = 300, threading.Lock()


def dense_eigenpairs(
    matrices: Callable[[float], tuple[Array, Array]], size: int, guess: float, count: int
) -> Eigenpairs:
    """Return the lowest `count` eigenpairs by LAPACK.

    `matrices(s)` gives H - sM and M, of the order `size`. s starts below `guess`, which is about the lowest eigenvalue,
    and is lowered until H - sM is positive definite. The residuals are not computed, and are reported as zero.
    """
    depth = _FIRST_DEPTH
    while True:
        shift = guess - depth
        with _BUILD_LOCK if size <= _SMALL_ORDER else contextlib.nullcontext():
            shifted, overlap = matrices(shift)
        try:
            inverses, vectors = largest_eigenpairs(overlap, shifted, count)
            break
        except np.linalg.LinAlgError:
            depth *= _DEPTH_GROWTH
            if depth > _DEEPEST:
                raise InputError(
                    "basis.cutoff: the plane waves are too nearly dependent for a dense solver; lower the cutoff, "
                    "or set solver.name to lobpcg"
                ) from None
    if not inverses[-1] > 0:
        raise too_few_functions(count)
    # LAPACK's vectors have x†(H - sM)x = 1, and so x†M x = μ.
    states, no_errors = np.ascontiguousarray(vectors / np.sqrt(inverses)), np.zeros(count)
    return Eigenpairs(shift + 1 / inverses, states, no_errors, no_errors, True, 1, 0, [])
