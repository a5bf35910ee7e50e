"""Where a cell is empty."""

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.model.elements import contact_radius
from fastigapw.model.model import Model


def vacuum_widths(model: Model, normals: Reals) -> Reals:
    """Across each of these reciprocal vectors, the thickest layer that no atom's contact sphere enters."""
    radii = np.array([contact_radius(max(round(z), 1)) for z in model.charges])
    widths = []
    for normal in normals:
        period = 2 * np.pi / np.linalg.norm(normal)
        bottoms = (model.positions @ normal / np.linalg.norm(normal) - radii) % period
        order = np.argsort(bottoms)
        bottoms, tops = bottoms[order], (bottoms + 2 * radii)[order]
        covered = np.maximum(np.maximum.accumulate(tops), tops.max() - period)
        widths.append((np.append(bottoms[1:], bottoms[0] + period) - covered).max())
    return np.array(widths)
