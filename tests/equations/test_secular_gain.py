"""Grouping transitions, and each way of applying their gain, against one jump operator a group."""

import numpy as np
import pytest

from hoqst_hpc.equations.local.secular import SecularGain
from hoqst_hpc.equations.local.transitions import group_transitions
from hoqst_hpc.numerics.eigen import bohr_frequencies
from hoqst_hpc.numerics.matrices import dagger

# At the first time there is a group too large to list its pairs. The second is not in order.
ENERGIES = np.array([[0.0] * 11 + [1.0], [0, 2, 1, 3, 4, 4, 5, 6, 7.3, 9, 10, 8]])


@pytest.mark.parametrize("part", [np.real, np.asarray])
@pytest.mark.parametrize("couplings", [1, 9])
@pytest.mark.parametrize("is_thinned", [False, True])
def test_the_gain_and_the_loss_are_those_of_the_jump_operators(part, couplings, is_thinned):
    random, frequencies = np.random.default_rng(couplings), bohr_frequencies(ENERGIES)
    allowed = random.random((2, 12, 12)) < 0.95
    elements = part(random.normal(size=(couplings, 2, 12, 12, 2)) @ [1, 1j]) * allowed
    felt = random.random((12, 12)) < 0.2
    felt = felt | felt.T if is_thinned else None
    rhos = random.normal(size=(3, 2, 12, 12, 2)) @ [1, 1j]
    rhos = (rhos + dagger(rhos)) * (felt if is_thinned else 1)
    gain, loss = np.zeros_like(rhos), np.zeros((2, 12, 12), complex)
    for frequency in np.unique(frequencies.round(9)):
        jumps = elements * (np.abs(frequencies - frequency) < 1e-6)
        gain += sum(jump @ rhos @ dagger(jump) for jump in jumps)
        loss += (1 + 1j * frequency) * (dagger(jumps) @ jumps).sum(axis=0)

    transitions = group_transitions(frequencies, allowed, 1e-6)
    listed, half = transitions.listed(elements), np.zeros_like(rhos)
    SecularGain(transitions, listed).add_half(rhos, felt, half)
    np.testing.assert_allclose(half + dagger(half), gain, atol=1e-10)
    found = transitions.contract(listed, 1 + 1j * transitions.frequencies)
    np.testing.assert_allclose(found, loss, atol=1e-10)
