import numpy as np
import pytest
import xarray as xr

from hoqst_hpc.analysis.rate import initial_rate
from hoqst_hpc.analysis.time_to_solution import time_to_solution
from hoqst_hpc.errors import InputError

TIMES = np.r_[0, np.geomspace(100, 1e5, 11)]


def fit(curves, times=TIMES):
    return initial_rate(xr.DataArray(np.atleast_2d(curves), {"t": times}, ("i", "t")), "t")


def random_curves(seed, count=60):
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-7, -2.7, (2, count, 1))
    amplitudes = rng.uniform(0.05, 0.5, (2, count, 1))
    # A third each: one exponential, one plus a constant, and two.
    amplitudes[1, : count // 3] = 0
    rates[1, count // 3 : 2 * count // 3] = 0
    curves = (amplitudes * np.exp(-rates * TIMES)).sum(axis=0)
    return curves, (amplitudes * rates).sum(axis=0)[:, 0], rng


@pytest.mark.parametrize("noise", [0, 1e-7])
def test_recovers_rates_over_four_decades_also_where_the_fit_is_degenerate(noise):
    curves, expected, rng = random_curves(0)
    result = fit(curves + noise * rng.normal(size=curves.shape))
    np.testing.assert_allclose(result.Gamma, expected, rtol=5e-3)
    assert not result.Gamma_poor_fit.any()


@pytest.mark.parametrize(
    ("curve", "rate"),
    [
        ((1 + 2e-5 * TIMES) * np.exp(-1e-4 * TIMES), 8e-5),  # two equal rates
        (1 - 3e-7 * TIMES, 3e-7),
        (1 - np.exp(-1e-4 * TIMES), -1e-4),
    ],
)
def test_limiting_shapes(curve, rate):
    assert fit(curve).Gamma.item() == pytest.approx(rate, rel=1e-3)


def test_under_noise_a_fit_that_is_not_flagged_is_close():
    curves, expected, rng = random_curves(1, 150)
    result = fit(curves + 1e-3 * rng.normal(size=curves.shape))
    error, poor = np.abs(result.Gamma.values / expected - 1), result.Gamma_poor_fit.values
    assert error[~poor].max() < 0.2 < error[poor].max()
    assert poor.mean() < 0.5


@pytest.mark.parametrize(
    "curve",
    [
        0.5 + 0.5 * np.exp(-0.1 * TIMES),  # over before the first sample
        0.5 + 0.5 * np.cos(3e-4 * TIMES),
        (np.exp(-3e-3 * TIMES) + np.exp(-2e-4 * TIMES) + np.exp(-1e-5 * TIMES)) / 3,
        np.ones(12),
        np.where(TIMES == 1e5, np.nan, np.exp(-1e-4 * TIMES)),
    ],
)
def test_poor_fits_are_flagged(curve):
    assert fit(curve).Gamma_poor_fit.item()


def test_few_or_no_points_are_flagged():
    few = fit(np.exp(-1e-4 * TIMES[::4]), TIMES[::4])
    assert few.Gamma.item() == pytest.approx(1e-4, rel=1e-3)
    assert few.Gamma_poor_fit.item()
    none = fit(np.full(12, np.nan))
    assert np.isnan(none.Gamma.item())
    assert none.Gamma_poor_fit.item()


def test_goes_by_the_coordinates_unit_in_any_order():
    times = xr.DataArray(TIMES[::-1] / 1e3, dims="pause", attrs={"units": "µs"})
    values = xr.DataArray(np.exp(-1e-4 * TIMES[::-1]), {"pause": times})
    result = initial_rate(values, "pause", name="rate")
    assert result.rate.item() == pytest.approx(1e-4)
    assert result.rate.attrs["units"] == "1/ns"
    with pytest.raises(InputError, match="Did you mean 'pause'"):
        initial_rate(values, "pauses")
    values.pause.attrs["units"] = "GHz"
    with pytest.raises(InputError, match="Name a time"):
        initial_rate(values, "pause")


def test_a_dataset_is_refused_where_one_variable_is_meant():
    dataset = xr.Dataset({"P": ("t", np.exp(-1e-4 * TIMES))}, {"t": TIMES})
    for analysis in (initial_rate, time_to_solution):
        with pytest.raises(InputError, match="expected one variable"):
            analysis(dataset, "t")


def test_time_to_solution():
    success = xr.DataArray([0.9, 0.5, 0.999, 1 + 1e-9, -1e-9, np.nan], {"t_f": [10.0] * 6})
    result = time_to_solution(success, "t_f", stderr=xr.full_like(success, 1e-4))
    np.testing.assert_allclose(result.TTS, [20, 10 * np.log2(100), 10, 10, np.inf, np.nan])
    moved = time_to_solution(success[:3] + 1e-4, 10).TTS
    np.testing.assert_allclose(result.TTS_stderr[:3], abs(moved - result.TTS[:3]), rtol=2e-3)
    assert time_to_solution(0.5, 10, confidence=0.75).TTS.item() == pytest.approx(20)
    with pytest.raises(InputError, match="Give a probability"):
        time_to_solution(-success, 10)
    with pytest.raises(InputError, match=r"such as 0\.99"):
        time_to_solution(success, 10, confidence=99)
