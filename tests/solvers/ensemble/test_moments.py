import numpy as np
import pytest

from hoqst_hpc.solvers.ensemble.moments import Moments


def test_mean_and_error_match_numpy_far_from_zero():
    samples = 1e6 + np.random.default_rng(1).normal(size=(1000, 3))
    total = Moments.of(0, samples).total()
    np.testing.assert_allclose(total.mean, samples.mean(axis=0), rtol=1e-14)
    np.testing.assert_allclose(total.stderr, samples.std(axis=0, ddof=1) / 1000**0.5, rtol=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_any_batches_in_any_order_give_the_same_bits(seed):
    rng = np.random.default_rng(seed)
    samples = rng.normal(size=(rng.integers(20, 500), 2))
    cuts = np.unique([0, *rng.integers(len(samples), size=8), len(samples)]).tolist()
    merged = Moments()
    for batch in rng.permutation(len(cuts) - 1):
        part = Moments.of(cuts[batch], samples[cuts[batch] : cuts[batch + 1]])
        merged = Moments.from_bytes(merged.merge(part).to_bytes())
    whole = Moments.of(0, samples)
    assert merged.ranges == [(0, len(samples))]
    assert len(merged.blocks) == len(samples).bit_count()
    np.testing.assert_array_equal(merged.total().mean, whole.total().mean)
    np.testing.assert_array_equal(merged.total().stderr, whole.total().stderr)


def test_a_trajectory_cannot_be_counted_twice():
    with pytest.raises(ValueError, match="twice"):
        Moments.of(0, np.ones((8, 1))).merge(Moments.of(7, np.ones((2, 1))))


def test_one_trajectory_has_no_error_estimate():
    assert np.isnan(Moments.of(0, np.ones((1, 1))).total().stderr).all()


def test_records_survive_merging_and_serialising():
    parts = [
        Moments.stacked(
            [Moments.of(first, np.ones((2, 1)))], {first: {"a b": np.arange(2) + first}}
        )
        for first in (2, 0)
    ]
    read = Moments.from_bytes(parts[0].merge(parts[1]).to_bytes())
    assert {first: rows["a b"].tolist() for first, rows in read.records.items()} == {
        0: [0, 1],
        2: [2, 3],
    }
