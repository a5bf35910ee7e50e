"""The nuclei's own energy, in a uniform background."""

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.terms.term import Term


class IonIon(Term):
    name = "ion_ion"
    has_potential = False

    def __call__(self, density: Reals) -> tuple[float, Reals]:
        return self.form.ion_energy, np.zeros_like(density)
