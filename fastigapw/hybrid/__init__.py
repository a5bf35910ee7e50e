"""The discrete spaces: plane waves, patches and Fourier transforms."""
