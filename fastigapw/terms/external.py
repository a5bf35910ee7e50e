"""∫ρV, for the potential of the nuclei and any that the user adds."""

from fastigapw.arrays import Reals
from fastigapw.terms.term import Term


class External(Term):
    name = "external"

    def __call__(self, density: Reals) -> tuple[float, Reals]:
        return float(self.form.external_load @ density), self.form.external_load

    def evaluate(self, density: Reals, points: Reals) -> Reals:
        return self.form.maker.ewald.evaluate(points) + self.form.core_correction(points)
