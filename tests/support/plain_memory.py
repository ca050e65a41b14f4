"""The Redfield equation, the CGME and the ULE as the paper writes them, by direct quadrature.

Nothing here comes from the package: the inputs are plain functions of time, in rad/ns.
"""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline


def dagger(matrices):
    return matrices.conj().swapaxes(-1, -2)


class PlainSystem:
    """H(t) and couplings A(t) from 0 to `duration`, with one `pulse` at `pulse_time`."""

    def __init__(self, hamiltonian, couplings, duration, pulse_time, pulse, nodes=24):
        self.edges = [0.0, pulse_time, duration]
        self.rule = np.polynomial.legendre.leggauss(nodes)
        self.size = size = len(pulse)
        self.propagators, self.pictures = [], []
        start = np.eye(size, dtype=complex)
        for low, high in pairwise(self.edges):
            grid = np.linspace(low, high, 800)
            flat = solve_ivp(
                lambda t, u: (-1j * hamiltonian(t) @ u.reshape(size, size)).ravel(),
                (low, high),
                start.ravel(),
                "DOP853",
                t_eval=grid,
                rtol=1e-11,
                atol=1e-12,
            ).y
            us = flat.T.reshape(-1, size, size)
            operators = np.array([couplings(t) for t in grid])
            self.propagators.append(CubicSpline(grid, us))
            self.pictures.append(CubicSpline(grid, dagger(us)[:, None] @ operators @ us[:, None]))
            start = pulse @ us[-1]

    def couplings(self, times):
        """Return U†AU, with the axes of `times`, then (operator, row, column)."""
        late = np.asarray(times >= self.edges[1])[..., None, None, None]
        return np.where(late, self.pictures[1](times), self.pictures[0](times))

    def quadrature(self, low, high):
        """Return nodes and weights from `low` to `high`, within the evolution, cut at the pulse."""
        cuts = np.clip(self.edges, np.asarray(low)[..., None], np.asarray(high)[..., None])
        half = np.diff(cuts)[..., None] / 2
        nodes = cuts[..., :-1, None] + half * (self.rule[0] + 1)
        shape = (*cuts.shape[:-1], -1)
        return nodes.reshape(shape), (half * self.rule[1]).reshape(shape)

    def ordered(self, low, high, kernel):
        """Return ∫∫ kernel(s, s') A(s) ⊗ A(s') over s > s', summed over operators."""
        later, weights = self.quadrature(low, high)
        earlier, inner_weights = self.quadrature(np.full_like(later, low), later)
        weighted = inner_weights * kernel(later[:, None], earlier)
        inner = np.einsum("jk,jkacd->jacd", weighted, self.couplings(earlier))
        return np.einsum("j,jaxy,jacd->xycd", weights, self.couplings(later), inner)

    def evolve(self, dissipator, rho, times, breaks=()):
        """Return the states at `times`, given dρ/dt in the interaction picture."""
        states = {}
        for low, high in pairwise(np.unique(np.clip([*self.edges, *breaks], 0, self.edges[-1]))):
            solution = solve_ivp(
                lambda t, y, low=low, high=high: dissipator(
                    np.clip(t, low, high - 1e-12), y.reshape(self.size, -1)
                ).ravel(),
                (low, high),
                rho.astype(complex).ravel(),
                "DOP853",
                dense_output=True,
                rtol=1e-9,
                atol=1e-9,
            )
            rho = solution.y[:, -1]
            for t in times:
                if low <= t <= high:
                    u = self.propagators[int(t >= self.edges[1])](t)
                    states[t] = u @ solution.sol(t).reshape(u.shape) @ dagger(u)
        return np.array([states[t] for t in times])


def commutator(a, b):
    return a @ b - b @ a


def redfield(system, correlation, window=np.inf):
    """`correlation(t)` has the shape (..., operator, operator)."""

    def dissipator(t, rho):
        past, weights = system.quadrature(t - window, t)
        memory = np.einsum(
            "j,jab,jbxy->axy", weights, correlation(t - past), system.couplings(past)
        )
        half = -commutator(system.couplings(t), memory @ rho).sum(axis=0)
        return half + dagger(half)

    return dissipator


def cgme(system, correlation, window, lamb_shift):
    def dissipator(t, rho):
        low, high = t - window / 2, t + window / 2
        times, weights = system.quadrature(low, high)
        a = system.couplings(times)
        kernel = weights[:, None] * weights * correlation(times - times[:, None]) / window
        second = np.einsum("jk,kaxy->jaxy", kernel, a)
        decay = (second @ a).sum(axis=(0, 1))
        result = (a @ rho @ second).sum(axis=(0, 1)) - (decay @ rho + rho @ decay) / 2
        if lamb_shift:
            rising = np.einsum(
                "xyyz->xz", system.ordered(low, high, lambda s, r: correlation(s - r))
            )
            result += -1j * commutator(0.5j * (dagger(rising) - rising) / window, rho)
        return result

    return dissipator


def ule(system, jump_correlator, lamb_shift, window=np.inf):
    def dissipator(t, rho):
        times, weights = system.quadrature(t - window, t + window)
        jumps = np.einsum(
            "j,jaxy->axy", weights * jump_correlator(t - times), system.couplings(times)
        )
        decay = (dagger(jumps) @ jumps).sum(axis=0)
        result = (jumps @ rho @ dagger(jumps)).sum(axis=0) - (decay @ rho + rho @ decay) / 2
        if lamb_shift:
            pairs = system.ordered(
                t - window, t + window, lambda s, r: jump_correlator(s - t) * jump_correlator(t - r)
            )
            rising = np.einsum("xyyz->xz", pairs)
            result += -1j * commutator((rising - dagger(rising)) / 2j, rho)
        return result

    return dissipator
