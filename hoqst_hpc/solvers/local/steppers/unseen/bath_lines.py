"""Features of a bath that a Bohr frequency sweeps through between two nodes."""

import numpy as np

from hoqst_hpc.equations.local.generator import Eigenbases, Generator
from hoqst_hpc.model.segment import Channel
from hoqst_hpc.numerics.eigen import bohr_frequencies
from hoqst_hpc.numerics.passages import find_passages
from hoqst_hpc.numerics.piecewise import magnitude
from hoqst_hpc.numerics.rules import LobattoRule

_SEEN = 0.5  # times a rate's tail: so much of its misfit shows in the solution's own tail
_ENERGY_ROUNDING = 1e-13  # relative; a frequency that moves less stands still


def missed_lines(
    generator: Generator, levels: Eigenbases, sizes: np.ndarray, rule: LobattoRule
) -> float:
    """Return the rate of the transitions that the nodes do not show, integrated over τ."""
    frequencies = bohr_frequencies(levels.energies).reshape(rule.order, -1)
    rounding = _ENERGY_ROUNDING * np.abs(levels.energies).max()
    moving = (frequencies.max(axis=0) - frequencies.min(axis=0) > rounding).nonzero()[0]
    frequencies, missed = frequencies[:, moving], 0.0
    for channel in generator.segment.coupled_channels:
        curves, rates = _unseen_rates(channel, frequencies, rule)
        if not curves.size:
            continue
        targets, sources = np.divmod(moving[curves], len(sizes))
        elements = np.abs(levels.elements(channel.operators)).max(axis=1)
        own = elements[:, targets, sources]
        # Without the secular approximation, a transition interferes with every other one.
        other = own if generator.is_secular else elements.max(axis=(1, 2))[:, None]
        strengths = own.sum(0) * other.sum(0) if channel.bath.size else (own * other).sum(0)
        missed += (rates * strengths) @ np.linalg.norm(sizes, axis=1)[sources]
    return missed


def _unseen_rates(
    channel: Channel, frequencies: np.ndarray, rule: LobattoRule
) -> tuple[np.ndarray, np.ndarray]:
    """Integrate how far the bath departs, at its features, from the polynomial through the nodes.

    Return the curves (nodes, curves) for which their tail does not explain this, and the excess.
    """
    bath = channel.bath
    points = find_passages(frequencies, bath.features(), rule, fewest=2)
    if not points.curves.size:
        return points.curves, points.weights
    curves = np.bincount(points.curves).nonzero()[0]
    owners = curves.searchsorted(points.curves)
    sampled = np.concatenate([frequencies[:, curves].ravel(), points.taylor[:, 0]])
    interpolation, unseen = rule.interpolation(points.times), np.zeros(len(curves))
    # Apart, because a Lamb shift that the nodes do show says nothing of the populations.
    for function, factor in [(bath.spectrum, 1), (bath.lamb_shift, 2)][: 1 + channel.lamb_shift]:
        values = factor * function(sampled).reshape(len(sampled), -1)
        at_nodes = values[: -len(owners)].reshape(rule.order, len(curves), -1)
        fitted = np.einsum("pn,npv->pv", interpolation, at_nodes[:, owners])
        misfit = np.bincount(owners, points.weights * magnitude(values[-len(owners) :] - fitted))
        unseen += np.maximum(misfit - _SEEN * magnitude(rule.tail(at_nodes)), 0)
    return curves[unseen > 0], unseen[unseen > 0]
