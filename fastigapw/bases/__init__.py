"""The kinds of basis: each kind of patch is a folder here, and each baseline a file. Each has a `KIND`."""

BASELINES = ("pw", "iga")

# Each with the input keys that only it has, and that select it.
PATCHES = {
    "box": ("elements", "knots", "penalty", "centres", "extension", "fft_grid", "chebyshev"),
    "sphere": ("lmax", "condensation", "nuclear_layers"),
}
