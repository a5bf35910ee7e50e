"""½ ∫ρ V_H, where V_H is periodic and has zero mean."""

from functools import cached_property

from fastigapw.arrays import Reals
from fastigapw.bases.kind import PoissonSolver
from fastigapw.terms.term import Term


class Hartree(Term):
    name = "hartree"

    @cached_property
    def _poisson(self) -> PoissonSolver:
        return self.form.poisson(self.at_gamma)

    def load_of(self, density: Reals) -> Reals:
        return self.fields.load(self._poisson.potential(density))

    def __call__(self, density: Reals) -> tuple[float, Reals]:
        load = self.load_of(density)
        return 0.5 * float(load @ density), load

    def evaluate(self, density: Reals, points: Reals) -> Reals:
        return self.fields.evaluate(self._poisson.potential(density), points)
