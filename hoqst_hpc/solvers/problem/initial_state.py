"""The state that a problem starts in."""

import numpy as np

from hoqst_hpc.errors import InputError
from hoqst_hpc.model.states import boltzmann_weights
from hoqst_hpc.numerics.eigen import above_rounding, lowest_eigenpairs, whole_level
from hoqst_hpc.numerics.matrices import dagger
from hoqst_hpc.solvers.problem.problem import Problem
from hoqst_hpc.solvers.problem.size import MAX_DENSITY_DIMENSION


def initial_kets(problem: Problem) -> np.ndarray:
    """Return columns K with ρ(0) = K K†. A degenerate ground level is mixed equally."""
    model, options = problem.model, problem.options
    if not isinstance(model.initial, str):
        if model.initial.ndim == 1:
            return model.initial[:, None]
        weights, vectors = np.linalg.eigh(model.initial)
        return vectors[:, weights > 1e-15] * np.sqrt(weights[weights > 1e-15])
    matrix = model.segments[0].level_hamiltonian.matrix_at(0.0)
    if model.initial == "ground":
        vectors = whole_level(matrix, 0, options.secular_tolerance, options.eigensolver)
        return vectors / np.sqrt(vectors.shape[1])
    whole = model.dimension <= MAX_DENSITY_DIMENSION or not problem.levels
    count = model.dimension if whole else 2 * (problem.levels or 0)
    energies, vectors = lowest_eigenpairs(matrix, count, options.eigensolver)
    degenerate = above_rounding(options.secular_tolerance, energies)
    weights = boltzmann_weights(energies[:count], problem.gibbs_temperature, degenerate)
    if not whole and weights[-1] > options.tolerance:
        raise InputError("the Gibbs state reaches far above the levels kept; raise them.", "levels")
    return vectors[:, :count] * np.sqrt(weights)


def initial_state(problem: Problem) -> np.ndarray:
    """Return a ket if the state is pure, and a density matrix otherwise."""
    if not isinstance(problem.model.initial, str):
        return problem.model.initial
    kets = initial_kets(problem)
    if kets.shape[1] > 1 and problem.model.dimension > 4 * MAX_DENSITY_DIMENSION:
        raise InputError("this state is mixed, and too large as a matrix; give a ket.", "initial")
    return kets[:, 0] if kets.shape[1] == 1 else kets @ dagger(kets)
