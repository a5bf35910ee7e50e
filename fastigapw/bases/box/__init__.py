"""The paper's patch: tensor B-splines on a Cartesian box."""

from fastigapw.bases.box.choice import choose, is_fixed
from fastigapw.bases.box.discretisation import BoxDiscretisation
from fastigapw.bases.kind import Kind

KIND = Kind(choose, BoxDiscretisation, is_fixed)
