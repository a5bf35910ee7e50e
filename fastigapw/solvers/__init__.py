"""Eigensolvers and preconditioners."""
