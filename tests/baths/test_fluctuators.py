import numpy as np
import pytest
from scipy.integrate import quad

from hoqst_hpc.baths.fluctuators import Fluctuators
from hoqst_hpc.errors import InputError


def test_band_spaces_rates_geometrically_with_both_ends():
    band = Fluctuators.band(3, 0.2, 0.01, 1)
    assert band.rates == pytest.approx((0.01, 0.1, 1))
    assert band.amplitudes == (0.2, 0.2, 0.2)


def test_one_number_stands_for_every_fluctuator():
    assert Fluctuators(0.1, [1, 2]) == Fluctuators(np.array([0.1, 0.1]), (1.0, 2.0))
    assert Fluctuators([0.1, 0.2], 3).rates == (3, 3)


@pytest.mark.parametrize("omega", [0.0, 0.3, 5.0])
def test_spectrum_is_the_transform_of_the_correlation(omega):
    noise = Fluctuators([0.1, 0.3], [0.2, 2.0])
    half, _ = quad(noise.correlation, 0, 100, weight="cos", wvar=omega)
    assert noise.spectrum(omega) == pytest.approx(2 * half, rel=1e-7)
    assert noise.correlation(0) == pytest.approx(0.1**2 + 0.3**2)


def test_spectrum_of_a_band_falls_as_one_over_frequency():
    omega = np.geomspace(1e-3, 1e-1, 9)
    density = 40 / np.log(1e8)  # fluctuators per e-fold of the rate
    spectrum = Fluctuators.band(41, 0.5, 1e-6, 1e2).spectrum(omega)
    np.testing.assert_allclose(spectrum, np.pi * density * 0.5**2 / omega, rtol=0.01)


def test_static_fluctuator_adds_nothing_to_the_spectrum():
    assert Fluctuators([1, 2], [0, 1]).spectrum(0) == Fluctuators(2, 1).spectrum(0)


@pytest.mark.parametrize(
    ("build", "key"),
    [
        (lambda: Fluctuators([1, 2], [1, 2, 3]), "rates"),
        (lambda: Fluctuators([], []), "amplitudes"),
        (lambda: Fluctuators([1, np.nan], 1), "amplitudes[1]"),
        (lambda: Fluctuators(1, [-1]), "rates[0]"),
        (lambda: Fluctuators("1", 1), "amplitudes"),
        (lambda: Fluctuators.band(2.5, 1, 1, 2), "count"),
        (lambda: Fluctuators.band(10**9, 1, 1, 2), "count"),
        (lambda: Fluctuators.band(1, 1, 1, 2), "count"),
        (lambda: Fluctuators.band(3, 1, 0, 2), "min_rate"),
        (lambda: Fluctuators.band(3, 1, 2, 1), "max_rate"),
    ],
)
def test_bad_input_names_its_key(build, key):
    with pytest.raises(InputError) as caught:
        build()
    assert caught.value.key == key
