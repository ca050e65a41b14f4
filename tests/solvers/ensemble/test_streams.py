import numba
import numpy as np
import pytest
from scipy import stats

from hoqst_hpc.solvers.ensemble.streams import CHOICES, WAITS, philox, stream_key, uniform_pairs


@pytest.mark.parametrize(
    ("key", "low", "high", "expected"),
    [
        (0, 0, 0, (0xE169C58D6627E8D5, 0x9B00DBD8BC57AC4C)),
        (-1, -1, -1, (0x41C83B0E408F276D, 0x6D5451FDA20BC7C6)),
    ],
)
def test_philox_gives_the_known_answers_of_random123(key, low, high, expected):
    assert numba.njit(philox)(key, low, high) == expected


def test_draws_are_uniform_and_unrelated():
    numbers, zero = np.arange(20_000), np.zeros(20_000, np.int64)
    key = stream_key(1, "")
    draws = np.vstack(
        [
            uniform_pairs(key, numbers, WAITS, zero),
            uniform_pairs(key, numbers + 1, WAITS, zero),
            uniform_pairs(key, numbers, WAITS, zero + 1),
            uniform_pairs(key, numbers, CHOICES, zero),
            uniform_pairs(stream_key(2, ""), numbers, WAITS, zero),
            uniform_pairs(stream_key(1, "another point"), numbers, WAITS, zero),
        ]
    )
    assert min(stats.kstest(row, "uniform").pvalue for row in draws) > 1e-4
    assert abs(np.corrcoef(draws) - np.eye(len(draws))).max() < 4.5 / np.sqrt(len(numbers))
