import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import gamma

from hoqst_hpc import CustomBath, HybridOhmic, InputError, Ohmic, SuperOhmic
from hoqst_hpc.units import RAD_PER_NS_PER_MK, TWO_PI


def integral(function, low, high, points=None):
    options = {"points": points, "limit": 500, "epsabs": 1e-13, "epsrel": 1e-11}
    return quad(function, low, high, complex_func=True, **options)[0]


def exponent(bath, t):
    """Return 4 ∫ γ(ω) (e^{-iωt} - 1) / ω² dω / 2π."""

    def both_signs(omega):
        term = np.expm1(-1j * omega * t) / omega**2
        return bath.spectrum(omega) * term + bath.spectrum(-omega) * term.conjugate()

    return 4 * integral(both_signs, 0, 40 * TWO_PI * bath.cutoff) / TWO_PI


@pytest.mark.parametrize(
    "bath", [Ohmic(0.5, 1, 12), Ohmic(1e-3, 1, 50), SuperOhmic(0.1, 1, 12, 1.5)]
)
def test_fully_dressed_correlation_follows_from_the_spectrum(bath):
    frame = bath.polaron()
    assert frame.kappa == 0
    assert frame.x is frame.y
    for t in (0.01, 0.3, -1.5):
        assert 2 * frame.x.correlation(t) == pytest.approx(np.exp(exponent(bath, t)), abs=1e-8)


@pytest.mark.parametrize("omega", [0.0, 3.0, -2.0, 60.0])
def test_ohmic_polaron_spectrum_and_lamb_shift(omega):
    bath = Ohmic(0.5, 4, 12)
    x = bath.polaron().x
    expected = integral(lambda t: x.correlation(t) * np.exp(1j * omega * t), 0, 8, [0.1, 1])
    assert x.spectrum(omega) / 2 + 1j * x.lamb_shift(omega) == pytest.approx(expected, abs=1e-11)


def test_weak_ohmic_coupling_gives_a_narrow_line_with_one_phonon_wings():
    bath = Ohmic(1e-6, 4, 12)
    width = 2 * bath.spectrum(0.0)
    omega = np.array([0, width, -10 * width, 1e-2, -3, 30])
    expected = 4 * bath.spectrum(omega) / (omega**2 + width**2)
    np.testing.assert_allclose(2 * bath.polaron().x.spectrum(omega), expected, rtol=2e-4)


@pytest.mark.parametrize(("eta", "width"), [(1.27e-2, 3), (1e-6, 3), (1.27e-2, 0.05), (0.1, 20)])
def test_hybrid_spectrum_is_the_convolution_of_the_papers_lines(eta, width):
    ohmic, w = Ohmic(eta, 4, 12.5), width * RAD_PER_NS_PER_MK
    centre, half_width = 2 * w**2 / (12.5 * RAD_PER_NS_PER_MK), 2 * ohmic.spectrum(0.0)

    def convolution(omega):
        def product(x):
            low = np.sqrt(np.pi / 2) / w * np.exp(-((omega - x - centre) ** 2) / (8 * w**2))
            return low * 4 * ohmic.spectrum(x) / (x**2 + half_width**2) / TWO_PI

        low, high = omega - centre - 20 * w, omega - centre + 20 * w
        ladder = half_width * np.outer([-1, 1], [0, *10.0 ** np.arange(6)]).ravel()
        return integral(product, low, high, ladder[(low < ladder) & (ladder < high)]).real

    omega = [0, centre, -1, 7]
    found = 2 * HybridOhmic(eta, 4, 12.5, width).polaron().x.spectrum(omega)
    np.testing.assert_allclose(
        found, list(map(convolution, omega)), atol=1e-9 * found.max(), rtol=1e-8
    )


def test_hybrid_lamb_shift_is_the_principal_value_of_its_spectrum():
    x = HybridOhmic(1.27e-2, 4, 12.5, 3).polaron().x
    expected = integral(lambda u: (x.spectrum(1 - u) - x.spectrum(1 + u)) / u, 0, 900, [1, 5, 30])
    assert x.lamb_shift(1.0) == pytest.approx(expected.real / TWO_PI, abs=1e-9)


@pytest.mark.parametrize("eta", [0.3, 0.5, 2])
def test_ohmic_frame_at_zero_temperature_has_a_closed_form(eta):
    cutoff, omega = 2 * np.pi * 4, np.array([-3, 0.01, 1, 12, 100])
    line = 2 * np.pi * gamma.pdf(omega, 4 * eta, scale=cutoff)
    assert 2 * Ohmic(eta, 4, 0).polaron().x.spectrum(omega) == pytest.approx(line, abs=1e-9)


def test_super_ohmic_frame_at_zero_temperature_has_a_closed_form():
    frame = SuperOhmic(0.1, 4, 0).polaron()
    t = np.array([0, 0.02, 0.5, 30])
    phi, kappa = 0.4 / (1 + 1j * TWO_PI * 4 * t) ** 2, np.exp(-0.2)
    assert frame.kappa == pytest.approx(kappa, rel=1e-10)
    np.testing.assert_allclose(frame.x.correlation(t), kappa**2 * (np.cosh(phi) - 1), atol=1e-10)
    np.testing.assert_allclose(frame.y.correlation(t), kappa**2 * np.sinh(phi), atol=1e-10)


@pytest.mark.parametrize("exponent", [3.01, 4.5])
def test_kappa_of_any_steep_spectrum(exponent):
    bath = SuperOhmic(0.1, 4, 0, exponent)
    assert bath.polaron().kappa == pytest.approx(np.exp(-0.2 * math.gamma(exponent - 1)), rel=1e-9)
    assert bath.polaron().y.spectrum(5.0) > 0


@pytest.mark.parametrize("bath", [Ohmic(0.2, 4, 12), SuperOhmic(0.1, 4, 12), SuperOhmic(30, 4, 12)])
def test_a_custom_bath_has_the_frame_of_the_bath_it_copies(bath):
    frame, copy = bath.polaron(), CustomBath.from_spectrum(bath.spectrum).polaron()
    assert copy.kappa == pytest.approx(frame.kappa, rel=1e-5)
    omega = [-2, 1, 20, 1500]
    for ours, theirs in ((frame.x, copy.x), (frame.y, copy.y)):
        np.testing.assert_allclose(theirs.spectrum(omega), ours.spectrum(omega), atol=1e-8)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: Ohmic(0.1, 4, 0).polaron(), "temperature above 0"),
        (lambda: SuperOhmic(0.1, 4, 12, 2.5).polaron(), "too slowly"),
        (lambda: HybridOhmic(0.1, 4, 12, 3).spectrum(1.0), "only in the polaron frame"),
        (lambda: CustomBath.from_spectrum_table([0, 1, 2], [0, 1, 0], 12).polaron(), "table"),
    ],
)
def test_a_frame_that_does_not_exist_is_refused(action, message):
    with pytest.raises(InputError, match=message):
        action()
