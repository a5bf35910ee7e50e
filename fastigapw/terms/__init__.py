"""The terms of the energy that depend on the density, one to a file."""
