import numpy as np
import pytest

from hoqst_hpc.model import dwave_two

# s, A and B in GHz: rows of the table in USCqserver/HOQSTTutorials.jl.
TABLE = np.array(
    [
        (0.000, 11.05394914, 0.256460986),
        (0.125, 8.513055799, 0.3425431093),
        (0.250, 5.359403383, 0.5387998465),
        (0.350, 2.331700817, 1.107260962),
        (0.400, 1.016568396, 1.831413723),
        (0.475, 0.1416698086, 3.240864127),
        (0.600, 0.001915845549, 5.15626946),
        (0.675, 0.0001119662991, 6.12750918),
        (0.850, 0.0, 8.08377064),
        (1.000, 0.0, 9.561857341),
    ]
)


def test_follows_the_published_table():
    s, big_a, big_b = TABLE.T
    np.testing.assert_allclose(dwave_two.a(s), big_a / 2, rtol=2e-4)
    np.testing.assert_allclose(dwave_two.b(s), big_b / 2, rtol=2e-4)


def test_a_falls_to_exactly_zero_and_b_rises():
    s = np.linspace(0, 1, 5001)
    assert np.all(np.diff(dwave_two.a(s)) <= 0)
    assert np.all(dwave_two.a(s[s >= 0.75]) == 0)
    assert np.all(np.diff(dwave_two.b(s)) > 0)


@pytest.mark.parametrize("joint", [0.69, 0.75])
def test_four_derivatives_are_continuous_where_the_taper_joins(joint):
    def fifth_derivative(step):
        s = joint + step * np.arange(-5, 6)
        return np.abs(np.diff(dwave_two.a(s), 5)).max() / step**5

    # After a jump in the fourth derivative, this would grow as the step shrinks.
    assert fifth_derivative(1e-4) < 1.5 * fifth_derivative(4e-4)
