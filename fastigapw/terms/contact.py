"""Gross and Pitaevskii's (g/2) ∫ρ²."""

from fastigapw.arrays import Reals
from fastigapw.terms.term import Term


class Contact(Term):
    name = "interaction"

    def __call__(self, density: Reals) -> tuple[float, Reals]:
        load = self.form.basis.model.coupling * self.fields.load(density)
        return 0.5 * float(load @ density), load

    def evaluate(self, density: Reals, points: Reals) -> Reals:
        return self.form.basis.model.coupling * self.fields.evaluate(density, points)
