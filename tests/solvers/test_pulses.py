"""No feature of a coefficient is stepped over. H = f(t) X turns |0⟩ by the area under f."""

import math

import numpy as np
import pytest
from scipy.special import i0e

import hoqst_hpc as hq

ROOT_PI = math.sqrt(math.pi)
SHAPES = {
    "gaussian of 1 ps": (f"{700 / ROOT_PI}*exp(-((t - 1313.3)/1e-3)**2)", 0.7),
    "gaussian of 1 fs": (f"{7e5 / ROOT_PI}*exp(-((t - 1313.3)/1e-6)**2)", 0.7),
    "lorentzian": ("1e-3/(1e-6 + (t - 733)**2)/4", (math.atan(1267e3) + math.atan(733e3)) / 4),
    "square": ("70*step(t - 500.123)*step(500.133 - t)", 0.7),
    "smooth edges": ("35*(tanh((t - 500)/1e-4) - tanh((t - 500.01)/1e-4))", 0.7),
    "triangle": ("max(0, 1 - abs(t - 55.5)/0.7)", 0.7),
    "train": ("exp(-1e6*(1 - cos(2*pi*t/100)))", 2000 * i0e(1e6)),
    "beside a ramp": ("0.01*s + 1e-2*exp(-(t - 333.3)**2/1e-2)", 10 + 1e-3 * ROOT_PI),
    "python gaussian": (lambda t: 0.7 / ROOT_PI * math.exp(-((t - 1313.3) ** 2)), 0.7),
    "python square": (lambda t: 0.7 if 100.2 < t < 101.2 else 0, 0.7),
    "python kinks": (lambda t: np.interp(t, [500, 500.5, 501], [0, 1.4, 0]), 0.7),
}


@pytest.mark.parametrize("method", ["taylor", "collocation", "DOP853"])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_whole_area_of_a_pulse_is_seen(shape, method):
    coefficient, area = SHAPES[shape]
    model = hq.Model([(coefficient, "X0")], "0", 2000, energy_unit="rad/ns")
    result = hq.solve(model, "schrodinger", {"P": hq.Population("1")}, method=method)
    assert result.P.item() == pytest.approx(math.sin(area) ** 2, abs=1e-6)


@pytest.mark.parametrize("method", ["taylor", "collocation"])
def test_a_spike_in_one_row_of_a_schedule_is_seen(method):
    s = np.linspace(0, 1, 2001)
    schedule = hq.Schedule.from_table(s, 0.1 * (np.arange(2001) == 777), 0 * s)
    model = hq.Model("a(s)*X0", "0", 2000, schedule=schedule)
    result = hq.solve(model, "schrodinger", {"P": hq.Population("1")}, method=method)
    assert result.P.item() == pytest.approx(math.sin(0.2 * math.pi) ** 2, abs=1e-6)


def test_a_sample_at_a_pulse_comes_after_it():
    stages = [hq.Stage(0.1), hq.Stage(0.2), hq.Stage(0.3, pulse="X0"), hq.Stage(0, pulse="X0")]
    result = hq.solve(
        hq.Model("Z0", "0", stages), "schrodinger", {"Z": "Z0"}, times=[0.2, 0.3, 0.6]
    )
    np.testing.assert_allclose(result.Z, [1, -1, 1], atol=1e-12)
