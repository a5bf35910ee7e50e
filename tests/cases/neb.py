"""Nudged elastic bands of five images, with one calculator for all or one for each."""

import numpy as np
from ase.mep import NEB
from ase.optimize import BFGS

from fastigapw.calculator import IGAPW


def relaxed_band(atoms, hop, is_shared, steps, **keywords):
    """Take optimiser steps on the band along which the last atom makes a `hop`, in Å, and return the images."""
    images, shared = [atoms.copy() for _ in range(5)], IGAPW(**keywords)
    for image, share in zip(images, np.linspace(0, 1, 5), strict=True):
        image.positions[-1] += share * np.array(hop)
        image.calc = shared if is_shared else IGAPW(**keywords)
    band = NEB(images, allow_shared_calculator=is_shared, method="improvedtangent")
    BFGS(band, logfile=None).run(fmax=0, steps=steps)
    return images
