"""Splines, quadrature, harmonics, transforms and mixing, which know nothing of crystals."""
