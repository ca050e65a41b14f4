import math
import pickle

import numpy as np
import pytest

from hoqst_hpc import CorrelatedBath, CustomBath, InputError, Ohmic, timescales
from hoqst_hpc.digest import digest
from hoqst_hpc.units import TWO_PI

OHMIC = Ohmic(1e-3, 4, 16)
OMEGA = np.array([-6, -0.5, 0, 1, 5, 40])
TIMES = np.array([-2, 0, 0.03, 1, 15])


def assert_same(bath, other, accuracy):
    for method, points in (("spectrum", OMEGA), ("lamb_shift", OMEGA), ("correlation", TIMES)):
        expected = getattr(other, method)(points)
        error = accuracy * np.abs(expected).max()
        np.testing.assert_allclose(getattr(bath, method)(points), expected, atol=error, rtol=0)


@pytest.mark.parametrize("source", ["spectrum", "correlation"])
def test_a_damped_mode_has_closed_forms(source):
    if source == "spectrum":
        bath = CustomBath.from_spectrum(lambda omega: 0.4 / (0.04 + (omega - 5) ** 2))
    else:
        bath = CustomBath.from_correlation(lambda t: np.exp(-0.2 * t - 5j * t))
    one_sided = 1 / (0.2 - 1j * (OMEGA - 5))
    np.testing.assert_allclose(bath.spectrum(OMEGA), 2 * one_sided.real, atol=1e-8)
    np.testing.assert_allclose(bath.lamb_shift(OMEGA), one_sided.imag, atol=1e-8)
    np.testing.assert_allclose(
        bath.correlation(TIMES), np.exp(-0.2 * abs(TIMES) - 5j * TIMES), atol=1e-7
    )
    assert timescales(bath, 1e3) == pytest.approx((0.2, 5), rel=1e-6)


def test_every_way_to_give_an_ohmic_bath():
    def for_one_number(omega):
        return (
            TWO_PI * 1e-3 * omega * math.exp(-abs(omega) / 8 / math.pi) / -math.expm1(-omega * beta)
        )

    beta = 1 / (16 * 0.020836619123 * TWO_PI)
    assert_same(CustomBath.from_spectrum(for_one_number), OHMIC, 1e-8)
    assert_same(CustomBath.from_spectrum(OHMIC.spectrum, temperature=16), OHMIC, 1e-8)
    assert_same(CustomBath.from_correlation(OHMIC.correlation), OHMIC, 1e-8)
    frequencies = np.linspace(80, 0, 2000)
    table = CustomBath.from_spectrum_table(frequencies, OHMIC.spectrum(TWO_PI * frequencies), 16)
    assert_same(table, OHMIC, 3e-5)
    times = np.append(0, np.geomspace(1e-4, 3e3, 800))
    assert_same(CustomBath.from_correlation_table(times, OHMIC.correlation(times)), OHMIC, 3e-5)


def test_a_narrow_peak_beside_a_broad_spectrum_is_found():
    bath = CustomBath.from_spectrum(
        lambda w: OHMIC.spectrum(w) + np.exp(-(((w - 37.3) / 0.01) ** 2))
    )
    peak = (bath.correlation(0) - OHMIC.correlation(0)).real
    assert peak == pytest.approx(0.01 * np.sqrt(np.pi) / TWO_PI, rel=1e-8)


def test_a_sharp_cutoff():
    bath = CustomBath.from_spectrum(lambda omega: 1.0 * (abs(omega) < 3))
    np.testing.assert_allclose(
        bath.correlation(TIMES), 3 / np.pi * np.sinc(3 * TIMES / np.pi), atol=1e-9
    )
    expected = np.log(abs((OMEGA + 3) / (OMEGA - 3))) / TWO_PI
    np.testing.assert_allclose(bath.lamb_shift(OMEGA), expected, atol=1e-9)


def test_matrix_valued_functions_make_a_correlated_bath():
    matrix = np.array([[1, 0.3 + 0.4j], [0.3 - 0.4j, 2]])
    correlated = CorrelatedBath(OHMIC, matrix)
    np.testing.assert_allclose(correlated.spectrum(2.0), OHMIC.spectrum(2.0) * matrix)
    for bath in (
        CustomBath.from_spectrum(correlated.spectrum),
        CustomBath.from_correlation(correlated.correlation),
    ):
        assert bath.size == 2
        assert_same(bath, correlated, 1e-8)


def test_a_custom_bath_is_a_value():
    height = [1.0]

    def spectrum(omega):
        return height[0] * np.exp(-(omega**2))

    first = CustomBath.from_spectrum(spectrum)
    copy = pickle.loads(pickle.dumps(first))
    height[0] = 2.0
    second = CustomBath.from_spectrum(spectrum)
    assert (copy, digest(copy)) == (first, digest(first))
    assert second != first
    assert digest(second) != digest(first)
    assert (copy.spectrum(0), second.spectrum(0)) == pytest.approx((1, 2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: CustomBath.from_spectrum(lambda w: w * np.exp(-abs(w))), "negative at"),
        (lambda: CustomBath.from_spectrum(lambda w: 1j * np.exp(-w * w)), "must be real"),
        (lambda: CustomBath.from_spectrum(lambda w: 1 + 0 * w), "white noise"),
        (lambda: CustomBath.from_spectrum(lambda w: np.exp(-abs(w)) / abs(w)), "diverges"),
        (
            lambda: CustomBath.from_spectrum(lambda w: np.sqrt(abs(w) - 1) / np.cosh(w)),
            "not finite",
        ),
        (lambda: CustomBath.from_spectrum(lambda w: np.sqrt(w) * np.exp(-abs(w))), "not finite"),
        (lambda: CustomBath.from_spectrum(lambda w: np.nan * w), "not finite"),
        (lambda: CustomBath.from_spectrum([1, 2]), "expected a function"),
        (lambda: CustomBath.from_spectrum(lambda w: "high"), "must return a number"),
        (
            lambda: CustomBath.from_spectrum(lambda w: np.exp(-w * w) * np.array([[1, 2], [2, 1]])),
            "not positive semidefinite",
        ),
        (lambda: CustomBath.from_correlation(lambda t: (1 + 3 * t) * np.exp(-t)), "negative at"),
        (lambda: CustomBath.from_correlation(np.cos), "does not decay"),
        (lambda: CustomBath.from_spectrum_table([-1, 0, 1], [0, -1, 1]), "negative at"),
        (lambda: CustomBath.from_spectrum_table([0, 1], [1, 0]), "give a temperature"),
        (lambda: CustomBath.from_spectrum_table([0, 1, 1], [1, 0, 0], 12), "twice"),
        (lambda: CustomBath.from_spectrum_table([0, 1], [1, np.nan], 12), "entry 1"),
        (lambda: CustomBath.from_spectrum_table([0, 1], [1], 12), "expected 2"),
        (lambda: CustomBath.from_correlation_table([1, 2], [1, 0]), "start them at 0"),
        (lambda: CorrelatedBath(OHMIC, [[1, 2], [2, 1]]), "not positive semidefinite"),
        (lambda: CorrelatedBath(OHMIC, [[1, 0.5], [0, 1]]), "not Hermitian"),
        (lambda: CorrelatedBath(OHMIC, [[1, 0.5], [1]]), "square matrix"),
    ],
)
def test_what_is_not_a_bath_is_refused_with_the_reason(build, message):
    with pytest.raises(InputError, match=message):
        build()
