"""Energy terms. Each takes a density and gives its energy and its potential, which is the energy's derivative."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.basis.fields import FieldSpace
from fastigapw.operators.discretisation import Discretisation
from fastigapw.operators.electrostatics import PseudoChargeSolver
from fastigapw.operators.periodic_splines import space_at
from fastigapw.scf.exchange import ExchangeCorrelation
from fastigapw.solvers.poisson import GalerkinPoisson
from fastigapw.solvers.preconditioners import KineticInverse


class EnergyTerm(Protocol):
    def __call__(self, density: Reals) -> tuple[float, Reals]:
        """The energy, and the potential as a load."""
        ...

    def evaluate(self, density: Reals, points: Reals) -> Reals:
        """The potential at any points."""
        ...


@dataclass(frozen=True, eq=False)
class Contact:
    """Gross and Pitaevskii's (g/2) ∫ρ²."""

    fields: FieldSpace
    coupling: float

    def __call__(self, density: Reals) -> tuple[float, Reals]:
        load = self.coupling * self.fields.load(density)
        return 0.5 * float(load @ density), load

    def evaluate(self, density: Reals, points: Reals) -> Reals:
        return self.coupling * self.fields.evaluate(density, points)


@dataclass(frozen=True, eq=False)
class Hartree:
    """½ ∫ρ V_H, where V_H is periodic and has zero mean."""

    fields: FieldSpace
    poisson: PseudoChargeSolver | GalerkinPoisson

    def __call__(self, density: Reals) -> tuple[float, Reals]:
        load = self.fields.load(self.poisson.potential(density))
        return 0.5 * float(load @ density), load

    def evaluate(self, density: Reals, points: Reals) -> Reals:
        return self.fields.evaluate(self.poisson.potential(density), points)


def energy_terms(form: Discretisation, at_gamma: KineticInverse | None = None) -> dict[str, EnergyTerm]:
    """The model's terms by name. `at_gamma` lends Poisson's equation the factor that an eigensolver has."""
    model, fields = form.basis.model, form.basis.fields
    terms: dict[str, EnergyTerm] = {}
    if model.kind == "gross-pitaevskii":
        terms["interaction"] = Contact(fields, model.coupling)
    if model.has_electrons and form.basis.boxes:
        terms["hartree"] = Hartree(fields, GalerkinPoisson(at_gamma or KineticInverse(space_at(form, np.zeros(3)))))
    elif model.has_electrons:
        terms["hartree"] = Hartree(fields, form.pseudo_charges)
    if model.kind == "kohn-sham":
        terms["exchange_correlation"] = ExchangeCorrelation(fields, model.xc)
    return terms
