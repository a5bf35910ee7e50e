"""The physical problem: cell, nuclei, potential, k-points and symmetry."""
