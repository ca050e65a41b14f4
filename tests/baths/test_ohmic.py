import pickle

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expi

from hoqst_hpc import HybridOhmic, InputError, Lindblad, Ohmic, SuperOhmic, timescales
from hoqst_hpc.units import RAD_PER_NS_PER_MK, TWO_PI

BATH = Ohmic(1e-4, 4, 16)
CUTOFF, BETA = TWO_PI * 4, 1 / (16 * RAD_PER_NS_PER_MK)


def test_spectrum_is_the_papers_formula():
    omega = np.array([-30, -1, 0.01, 5, 200])
    expected = TWO_PI * 1e-4 * omega * np.exp(-abs(omega) / CUTOFF) / (1 - np.exp(-BETA * omega))
    np.testing.assert_allclose(BATH.spectrum(omega), expected, rtol=1e-12)
    np.testing.assert_allclose(BATH.spectrum([0, 1e-200, -1e-14]), TWO_PI * 1e-4 / BETA)
    np.testing.assert_array_equal(BATH.spectrum([-1e9, 1e9]), 0)


@pytest.mark.parametrize("bath", [BATH, Ohmic(0.1, 0.1, 300), SuperOhmic(0.1, 4, 12, 2.5)])
@pytest.mark.parametrize("omega", [1e-3, 0.3, -20, 500])
def test_lamb_shift_is_the_principal_value(bath, omega):
    def odd_part(u):
        return (bath.spectrum(omega - u) - bath.spectrum(omega + u)) / u

    cuts = abs(omega) + np.array([-30, -3, 0, 3, 30])
    expected = quad(
        odd_part, 0, 3000, points=cuts[cuts > 0], epsabs=1e-14, epsrel=1e-11, limit=300
    )[0]
    scale = bath.eta * TWO_PI * bath.cutoff
    assert bath.lamb_shift(omega) == pytest.approx(expected / TWO_PI, abs=2e-9 * scale)


def test_lamb_shift_at_zero_and_far_beyond_the_cutoff():
    np.testing.assert_allclose(BATH.lamb_shift([0, 1e-13]), -1e-4 * CUTOFF, rtol=2e-9)
    far = np.array([-1e12, -1e8, 1e8, 1e12])
    np.testing.assert_allclose(BATH.lamb_shift(far), BATH.correlation(0).real / far, rtol=1e-6)


def test_lamb_shift_at_zero_temperature_has_a_closed_form():
    x = np.concatenate([np.geomspace(1e-8, 300, 200), -np.geomspace(1e-8, 300, 200)])
    expected = CUTOFF * (x * np.exp(-x) * expi(x) - 1)
    np.testing.assert_allclose(
        Ohmic(1, 4, 0).lamb_shift(x * CUTOFF), expected, atol=1e-9 * CUTOFF, rtol=0
    )


@pytest.mark.parametrize("bath", [BATH, Ohmic(1e-4, 4, 0), SuperOhmic(1e-4, 4, 16)])
@pytest.mark.parametrize("t", [0.0, 0.03, -0.5, 7.0])
def test_correlation_is_the_transform_of_the_spectrum(bath, t):
    def part(weight, sign):
        def both(omega):
            return bath.spectrum(omega) + sign * bath.spectrum(-omega)

        return quad(both, 0, 1500, weight=weight, wvar=t, epsabs=1e-14, epsrel=1e-11, limit=200)[0]

    expected = (part("cos", 1) - 1j * part("sin", -1)) / TWO_PI
    assert bath.correlation(t) == pytest.approx(expected, abs=1e-11)


def test_timescales():
    assert timescales(BATH, 100) == pytest.approx((284.6118, 0.0763865), rel=1e-6)
    assert timescales(BATH, 0).tau_b == 0


def test_baths_are_values_and_keep_the_shape_of_their_argument():
    copy = pickle.loads(pickle.dumps(BATH))
    assert (copy, hash(copy)) == (Ohmic(1e-4, 4.0, 16.0), hash(BATH))
    for method in (BATH.spectrum, BATH.lamb_shift, BATH.correlation, BATH.polaron().x.spectrum):
        for shape in ((), (0,), (2, 3)):
            assert np.shape(method(np.ones(shape))) == shape


@pytest.mark.parametrize(
    ("build", "key"),
    [
        (lambda: Ohmic(-1, 4, 16), "eta"),
        (lambda: Ohmic(1, 0, 16), "cutoff"),
        (lambda: Ohmic(1, 4, -1), "temperature"),
        (lambda: Ohmic(float("nan"), 4, 16), "eta"),
        (lambda: HybridOhmic(1, 4, 0, 3), "temperature"),
        (lambda: HybridOhmic(1, 4, 16, -3), "width"),
        (lambda: SuperOhmic(1, 4, 16, 0.5), "exponent"),
        (lambda: Lindblad(-1), "rate"),
    ],
)
def test_bad_parameters_are_named(build, key):
    with pytest.raises(InputError) as caught:
        build()
    assert caught.value.key == key
