"""What the points of a sweep share must not carry one point's values into another."""

import numpy as np
import pytest
from support.local_reference import word

import hoqst_hpc as hq

pytestmark = pytest.mark.filterwarnings("ignore::hoqst_hpc.HoqstWarning")

BATH, TIMES = hq.Ohmic(1e-4, 4, 16), np.linspace(0, 2, 6)


def hamiltonian(operator):
    return hq.Model(operator, "0", 2, energy_unit="rad/ns").segments[0].hamiltonian


def test_remembered_coefficients_keep_their_shape_and_survive_a_change_to_them():
    first, second = hamiltonian("sin(t)*X0"), hamiltonian("sin(t)*Z0")
    first.coefficients(TIMES)[...] = 7
    assert second.coefficients(TIMES)[:, 0] == pytest.approx(np.sin(TIMES))
    assert second.coefficients(TIMES.reshape(2, 3)).shape == (2, 3, 1)


def test_a_users_function_is_read_anew():
    slope = [1.0]
    operator = hamiltonian([(lambda t: slope[0] * t, word("X"))])
    operator.coefficients(TIMES)
    slope[0] = 3.0
    assert operator.coefficients(TIMES)[:, 0] == pytest.approx(3 * TIMES)


def test_pauses_share_their_levels_but_not_their_length():
    def warns(duration):
        model = hq.Model("1e-4*X0 + 9*Z1", "00", duration, hq.Noise("Z0", BATH))
        return hq.validity(model, "ame").warning is not None

    assert [warns(duration) for duration in (1e3, 0, 1e3)] == [True, False, True]


def test_a_bath_acts_only_in_the_stages_where_it_couples():
    stages = [hq.Stage(50, {"g": 0}), hq.Stage(70, {"g": 1}), hq.Stage(90, {"g": 0})]
    noise = [hq.Noise("g*Z0", BATH), hq.Noise("Z1", hq.Ohmic(2e-4, 4, 16))]
    model = hq.Model("0*Z0", "++", stages, noise)
    result = hq.solve(model, "ame", {"first": "X0", "second": "X1"})
    rate = 2 * BATH.spectrum(0.0)
    assert float(result["first"]) == pytest.approx(np.exp(-70 * rate), abs=1e-6)
    assert float(result["second"]) == pytest.approx(np.exp(-210 * 2 * rate), abs=1e-6)
