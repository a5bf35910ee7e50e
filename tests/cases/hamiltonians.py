"""Condensed Hamiltonians in the potential of free atoms, in each kind of space."""

import numpy as np

from fastigapw.model.symmetry import find_symmetry
from fastigapw.scf.equations import energies_and_potential, energy_terms
from fastigapw.scf.guess import starting_density
from tests.cases.reference import discretise

# A Cartesian k-point, and whether to use the centre of inversion.
SPACES = {"real": ([0, 0, 0], False), "complex": ([0.2, 0.1, -0.3], False), "centred": ([0.2, 0.1, -0.3], True)}


def condensed_hamiltonian(source, kpoint, is_centred=False):
    form = discretise(source)
    density = starting_density(form.basis)
    potential = form.effective_potential(energies_and_potential(energy_terms(form), density)[1].mapped(np.squeeze))
    model = form.basis.model
    inversion = find_symmetry(model).exact_inversion(model) if is_centred else None
    return potential.at(form.space_at(np.array(kpoint, float)), inversion)
