"""Atoms that move: a path of geometries on one basis, and relaxation."""
