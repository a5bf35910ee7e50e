"""Comparing solutions, and the conditioning of their matrices."""

from fastigapw.analysis.conditioning import condition_number
from fastigapw.analysis.norms import state_errors

__all__ = ["condition_number", "state_errors"]
