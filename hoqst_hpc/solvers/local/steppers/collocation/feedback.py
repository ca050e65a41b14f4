"""How the residual of a table in the Hamiltonian changes the dissipation over one step.

Seen through the residual's mixing Q, the state obeys the same equation with a turned dissipator.
At the nodes, a polynomial with the same moments stands for Q.
"""

import functools

import numpy as np

from hoqst_hpc.equations.local.generator import Generator, Snapshot
from hoqst_hpc.numerics.compiled import kernel
from hoqst_hpc.numerics.matrices import dagger
from hoqst_hpc.numerics.rules import LobattoRule, mix
from hoqst_hpc.solvers.local.steppers.collocation.dissipation import TAIL_WEIGHT, Dissipation
from hoqst_hpc.solvers.local.steppers.collocation.elements import FAST, classify
from hoqst_hpc.solvers.local.steppers.collocation.frame import Frame
from hoqst_hpc.solvers.local.steppers.collocation.probe import largest, probe, size
from hoqst_hpc.solvers.local.steppers.collocation.response import PEAK, Passage, Response

_PROBE_WEIGHT = 2  # the probe finds the error itself, so this is its whole margin


def followed_pairs(generator: Generator, frame: Frame) -> tuple[np.ndarray, np.ndarray | None]:
    """Mark the pairs of levels whose turning the dissipator follows, and scale their terms.

    A secular bath acts in the eigenbasis, which a term R turns by −R/ω. A Lamb shift that the frame
    has taken turns too, and so adds to R.
    """
    segment, fast = generator.segment, frame.kinds == FAST
    if not generator.is_secular or segment.jumps or segment.energy:
        return np.zeros_like(fast), None
    if frame.shifts is None:
        return fast, None
    bare = frame.frequencies - frame.shifts
    fast &= classify(bare, frame.rule) == FAST
    return fast, np.divide(frame.frequencies, bare, out=np.ones_like(bare), where=fast)


class Feedback:
    """`change` (m, n, d, d) is what the free part gains, apart from the mixing and the wobble."""

    def __init__(
        self,
        generator: Generator,
        snapshot: Snapshot,
        solved: Dissipation,
        response: Response,
        passage: Passage,
        followed: np.ndarray,
    ) -> None:
        frame, rule, weights = solved.frame, solved.rule, response.weights
        stand_in = passage.panels.stand_in(passage.residual)
        basis, has_pairs = frame.basis, len(response.pairs) > 0
        if has_pairs:
            kicks, (integral, last_two) = passage.kicks / rule.weights[:, None], _constants(rule)
            following, departure, mixing, top = _generators(
                response.pairs,
                followed,
                frame.frequencies,
                frame.factors,
                response.terms,
                stand_in.take(response.rough, axis=1),
                kicks,
                integral @ kicks,
                last_two * np.abs(passage.kicks).sum(axis=0),
            )
            basis = _turned(basis, following)
        basis = basis * np.exp(-1j * passage.panels.stand_in(passage.wobble))[:, None]
        probed = probe(generator, snapshot, solved, response, stand_in, basis)
        unturned, lasting = frame.factors.conj(), min(2 * solved.fastest_decay, 1)
        sources, count = _PROBE_WEIGHT * probed.sources * unturned, len(solved.slow)
        self.change, self.error = np.zeros_like(solved.free), 0.0
        if has_pairs:
            states = solved.slow + solved.free * frame.factors
            turned = solved.exact.rotated(_turned(solved.exact.rotation, departure))
            plain = solved.exact(states) if probed.slopes is None else probed.slopes
            slopes = (turned(states) - plain) * unturned
            states *= unturned
            _add_commutator(TAIL_WEIGHT * top, states, sources)
            both = solved.driven(np.concatenate([sources, slopes]))
            doubt, self.change = both[:count], both[count:]
            ends = _turned(np.eye(len(weights))[None], mixing[-1:])
            ends = np.concatenate([passage.mixing, ends])[:, None]
            exact, smooth = ends @ states[:, -1] @ dagger(ends)
            again = largest(departure) @ largest(self.change[:, :, : departure.shape[1]])
            self.error += lasting * (size((exact - smooth) * weights) + size(again))
            if not solved.dissipator.is_secular:  # the nodes sample its fast terms at random
                _add_commutator(mixing, states, mixed := np.zeros_like(states))
                self.error += min(size(mix(rule.weights, np.abs(slopes), 1)), size(mixed))
        else:
            doubt = solved.driven(sources)
        # The stand-in for Q lacks its fast part, by which the state lags behind the eigenvectors.
        lagging = np.where(followed, response.lagging, response.forced)
        self.error += lasting * weights[0, 0] * size(lagging @ lagging @ response.sizes)
        self.error += size(doubt[:, -1])
        blurred = np.minimum(probed.decay / rule.order, 1) * (response.resonant + PEAK * lagging)
        self.interior_error = self.error + probed.interior_error + size(blurred @ response.sizes)
        self.error += probed.error


def _turned(matrices: np.ndarray, generators: np.ndarray) -> np.ndarray:
    """Return M e^G, for generators G that are given among the first levels."""
    turned, levels = np.empty(matrices.shape, complex), generators.shape[1]
    np.matmul(matrices[..., :levels], _exponentials(generators), out=turned[..., :levels])
    turned[..., levels:] = matrices[..., levels:]
    return turned


def _add_commutator(generators: np.ndarray, states: np.ndarray, out: np.ndarray) -> None:
    """Add [G, x] to `out`, for anti-Hermitian G that are given among the first levels."""
    levels = generators.shape[1]
    rows = generators @ states[:, :, :levels]
    out[:, :, :levels] += rows
    out[..., :levels] += dagger(rows)


@functools.cache
def _constants(rule: LobattoRule) -> tuple[np.ndarray, np.ndarray]:
    """Return the running integral, and values (n, 1) whose only moments are the last two."""
    last_two = [1, 1j] @ rule.to_legendre[-2:] / rule.weights
    return np.linalg.inv(rule.penalised_derivative), last_two[:, None]


def _exponentials(generators: np.ndarray) -> np.ndarray:
    """To second order."""
    result = generators @ generators
    result *= 0.5
    result += generators
    result.reshape(len(result), -1)[:, :: result.shape[1] + 1] += 1
    return result


@kernel
def _generators(
    pairs: np.ndarray,
    followed: np.ndarray,
    frequencies: np.ndarray,
    factors: np.ndarray,
    terms: np.ndarray,
    stand_in: np.ndarray,
    kicks: np.ndarray,
    integrals: np.ndarray,
    top: np.ndarray,
) -> np.ndarray:
    """Return four anti-Hermitian matrices at the nodes, from elements (n, pair).

    They end at the last level that is in a pair, since the rest is 0.
    The first is the turn of the eigenvectors by the stand-in. The second is the mixing less that
    turn by the residual, with the frame's phases. The last two are −i times `integrals` and `top`.
    """
    count = pairs.max() + 1
    found = np.zeros((4, len(factors), count, count), np.complex128)
    for n in range(len(factors)):
        for pair in range(len(pairs)):
            a, b = pairs[pair, 0], pairs[pair, 1]
            inverse, mixing = (
                -1 / frequencies[n, a, b] if followed[a, b] else 0.0,
                -1j * integrals[n, pair],
            )
            for k in range(len(terms)):
                found[0, n, a, b] += inverse * stand_in[n, k] * terms[k, n, a, b]
            found[1, n, a, b] = (mixing - inverse * kicks[n, pair]) * factors[n, a, b]
            found[2, n, a, b], found[3, n, a, b] = mixing, -1j * top[n, pair]
            for matrix in range(4):
                found[matrix, n, b, a] = -found[matrix, n, a, b].conjugate()
    return found
