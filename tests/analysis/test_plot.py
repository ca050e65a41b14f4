import io

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

from hoqst_hpc.analysis.bath_plot import plot_bath
from hoqst_hpc.analysis.plot import plot
from hoqst_hpc.baths.correlated import CorrelatedBath
from hoqst_hpc.baths.fluctuators import Fluctuators
from hoqst_hpc.baths.hybrid import HybridOhmic
from hoqst_hpc.baths.ohmic import Ohmic
from hoqst_hpc.errors import InputError


def drawn(data, *arguments, **keywords):
    """Return the panels, after rendering them: that is when mathtext fails."""
    figure = plot(data, *arguments, figure=Figure(), **keywords)
    figure.savefig(io.BytesIO(), format="png", dpi=20)
    return figure.axes


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def grid(**coords):
    shape = [len(values) for values in coords.values()]
    values = np.linspace(0, 1, np.prod(shape)).reshape(shape)
    return xr.Dataset({"P": (list(coords), values)}, coords)


def test_a_time_series_has_real_time_a_band_and_no_diagnostics():
    data = grid(eta=[1, 2], tau=[0, 0.5, 1]).assign(P_stderr=lambda d: 0 * d.P + 0.1, tau_SB=5.0)
    data.coords["t"] = (("eta", "tau"), [[0, 5e3, 1e4]] * 2, {"units": "ns"})
    (axes,) = drawn(data)
    assert (axes.get_xlabel(), legend(axes)) == ("t (µs)", ["eta = 1", "eta = 2"])
    np.testing.assert_allclose(axes.lines[1].get_xydata(), [[0, 0.6], [5, 0.8], [10, 1]])
    band = axes.collections[1].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((0.5, 1.1))
    assert drawn(data.isel(tau=-1))[0].get_xlabel() == "eta"
    data.coords["t"] = data.t * data.eta
    assert drawn(data)[0].get_xlabel() == "t / t_f"


def test_an_analysis_comes_first_sorted_logarithmic_and_with_poor_fits_marked():
    data = grid(h=[3, 1, 2], pause=[0, 1])
    data["G"] = ("h", [1e-4, 1e-7, 1e-5], {"units": "1/ns"})
    data["G_poor_fit"] = ("h", [False, False, True])
    data["status"] = ("h", ["done", "failed", "done"])
    (axes,) = drawn(data)
    assert (axes.get_ylabel(), axes.get_yscale(), legend(axes)) == ("G (1/µs)", "log", ["poor fit"])
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[1, 1e-4], [2, 1e-2], [3, 1e-1]])
    np.testing.assert_allclose(axes.lines[1].get_xydata(), [[2, 1e-2]])
    assert axes.figure.get_suptitle() == "1 of 3 points have no result"


def test_two_long_axes_make_a_map():
    data = grid(x=np.arange(20), y=np.r_[0, np.geomspace(1, 1e3, 11)][::-1])
    axes, _ = drawn(data)
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_yscale()) == ("x", "y", "symlog")
    np.testing.assert_array_equal(axes.collections[0].get_array(), data.P.sortby("y").T)


def test_curves_that_are_left_out_are_counted():
    (axes,) = drawn(grid(x=range(9), y=range(6), z=list("abc")))
    assert axes.get_legend().get_title().get_text() == "10 of 18 shown"


def test_overlays_share_units_and_categories():
    one, other = grid(t_f=[1e4, 2e4]), grid(t_f=[10, 30])
    one.t_f.attrs["units"], other.t_f.attrs["units"] = "ns", "µs"
    (axes,) = drawn({"one": one, "other": other})
    assert [list(line.get_xdata()) for line in axes.lines] == [[10, 20], [10, 30]]
    assert legend(axes) == ["one", "other"]
    (axes,) = drawn([grid(equation=["ame", "ule"]), grid(equation=["ule", "cgme"])])
    assert [list(line.get_xdata().round()) for line in axes.lines] == [[0, 1], [1, 2]]
    with pytest.raises(InputError, match="cannot be overlaid"):
        drawn([one, grid(h=[1, 2])])


def test_cases_go_by_their_parameters_or_their_name():
    data = grid(case=[0, 1]).assign_coords(T=("case", [10, 20], {"units": "mK"}))
    ticks = drawn(data)[0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["T = 10 mK", "T = 20 mK"]
    ticks = drawn(data.assign_coords(name=("case", ["cold", "warm"])))[0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["cold", "warm"]


def test_single_numbers_are_bars():
    (axes,) = drawn(xr.Dataset({"up": 0.25, "down": 0.5, "solve_seconds": 1.0}))
    assert [bar.get_height() for bar in axes.patches] == [0.25, 0.5]


def test_a_distribution_shows_the_likeliest_strings_at_the_end():
    data = grid(tau=[0, 1], bitstring=[f"{state:06b}" for state in range(64)])
    (axes,) = drawn(data)
    assert axes.get_xlabel() == "the 32 likeliest bit strings"
    np.testing.assert_allclose([bar.get_height() for bar in axes.patches], data.P[1, 32:])


def test_every_level_of_a_spectrum_is_a_line():
    (axes,) = drawn(grid(t=range(5), level=range(16)))
    assert (len(axes.lines), axes.get_xlabel()) == (16, "t")


def test_users_text_stays_text():
    awkward = [r"$\notmath$", "_hidden"]
    data = grid(file=awkward, h=[1, 2, 3])
    data.P.attrs = {"long_name": r"cost in $\oops$", "units": r"$\x$"}
    assert len(legend(drawn(data)[0])) == 2
    assert len(drawn(data, x="file")[0].get_xticklabels()) == 2
    assert r"\notmath" in drawn(data.isel(file=0))[0].get_title()


@pytest.mark.parametrize("sizes", [(), (5,), (3, 5), (12, 12)])
def test_a_store_with_no_results_yet_can_be_drawn(sizes):
    data = xr.Dataset({"P": (["x", "y"][: len(sizes)], np.full(sizes, np.nan))})
    assert drawn(data)[0].has_data()


def test_long_names_leave_room_for_the_data():
    data = grid(file=[f"{'folder/' * 30}{name}" for name in "ab"], h=[1, 2, 3])
    for x in ("file", "h"):
        box = drawn(data, x=x)[0].get_position()
        assert min(box.width, box.height) > 0.4


def test_baths():
    ohmic, source = Ohmic(1e-3, 4, 16), Fluctuators(0.1, [0.01, 1])
    baths = [ohmic, CorrelatedBath(ohmic, np.ones((2, 2))), HybridOhmic(0.01, 4, 12.5, 3), source]
    axes = plot_bath(baths, figure=Figure()).axes
    for line in axes[0].lines:
        frequency, gamma = line.get_data()
        np.testing.assert_allclose(gamma, ohmic.spectrum(2 * np.pi * frequency))
        assert frequency[gamma.argmax()] == pytest.approx(4, rel=0.03)
    assert "polaron" in axes[3].get_title()
    frequency, power = axes[6].lines[0].get_data()
    np.testing.assert_allclose(power, source.spectrum(2 * np.pi * frequency))
