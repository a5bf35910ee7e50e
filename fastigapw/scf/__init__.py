"""Densities, energy terms, occupations, mixing and the self-consistent loop."""
