"""Compiled functions on plain arrays. The caller owns the buffers and has checked the input."""
