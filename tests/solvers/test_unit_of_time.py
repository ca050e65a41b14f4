"""Energies k times as large, for times k times as short, give the same results."""

import functools
import warnings

import numpy as np
import pytest

import hoqst_hpc as hq

RING = "-0.7*(X0 + X1 + X2) - 0.4*(Z0*Z1 + Z1*Z2 + Z2*Z0)"
# Its ground level is twofold, in a basis that an eigensolver finds only to rounding.
FRUSTRATED = "0.2*(X0 + X1 + X2)" + "".join(
    f" + 0.3*{p}{i}*{p}{(i + 1) % 3}" for p in "XYZ" for i in range(3)
)
ANNEAL = "-(1 - s)*(X0 + X1 + X2) - s*(Z0*Z1 + Z1*Z2 + Z2*Z0)"
DRIVEN = "0.5*(Z0 + Z1) + 0.3*cos(2*pi*1.1*k*t)*(X0 + X1)"
LEVELS = {"lowest": hq.Level(0), "next": hq.Level(1)}
solve = functools.partial(hq.solve, states=True)


def bath(operator, temperature=20):
    return lambda k: hq.Noise(operator, hq.Ohmic(1e-3, 8 * k, temperature * k))


def decay(k):
    return hq.Noise("Sm", hq.Lindblad(0.01 * k))


CASES = {
    "ground": (solve, "lindblad", FRUSTRATED, "ground", decay),
    "cold_gibbs": (solve, "ame", FRUSTRATED, "gibbs", bath("Z", 0)),
    "ame": (solve, "ame", RING, "010", bath("Z")),
    "levels": (functools.partial(solve, levels=7), "ame", ANNEAL, "ground", bath("Z")),
    "floquet": (solve, "floquet", DRIVEN, "01", bath("X")),
    "constant_floquet": (solve, "floquet", RING, "010", bath("Z")),
    "steady": (hq.steady_state, "ame", RING, "010", bath("Z")),
    "steady_of_several": (hq.steady_state, "ame", RING, "010", bath("Z0 + Z1 + Z2")),
    "steady_cycle": (hq.steady_state, "floquet", DRIVEN, "01", bath("X")),
    "steady_lindblad_cycle": (hq.steady_state, "lindblad", DRIVEN, "01", decay),
}


def scaled(name, k, **options):
    run, equation, hamiltonian, initial, noise = CASES[name]
    model = hq.Model(f"k*({hamiltonian})", initial, 20 / k, noise(k), parameters={"k": k})
    with warnings.catch_warnings(record=True, action="always") as caught:
        return run(model, equation, LEVELS, **options), [str(each.message) for each in caught]


@pytest.mark.parametrize("k, options", [(1e9, {}), (1e-9, {"secular_tolerance": 1e-13})])
@pytest.mark.parametrize("name", CASES)
def test_results_and_warnings_do_not_depend_on_it(name, k, options):
    (expected, usual), (found, notes) = scaled(name, 1), scaled(name, k, **options)
    for variable in {"rho", *LEVELS} & set(expected):
        np.testing.assert_allclose(found[variable], expected[variable], atol=2e-6, rtol=0)
    assert [note[:20] for note in notes] == [note[:20] for note in usual]
    if "error_scale" in expected:  # that of `floquet` depends on the basis in a degenerate level
        assert found.error_scale.item() == pytest.approx(expected.error_scale.item(), rel=0.3)


@pytest.mark.parametrize("name", ["ground", "ame", "constant_floquet", "steady"])
def test_the_default_secular_tolerance_does_not_merge_tiny_energies_silently(name):
    assert any("Lower `secular_tolerance`" in note for note in scaled(name, 1e-9)[1])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "hamiltonian, observable",
    [
        ("1e-9*X0", "Z0"),  # nothing asks for its levels
        ("0*X0", hq.Level(0)),
        ("1e-9*Z0 + exp(-(t - 37)**2)*X0", hq.Level(0)),
    ],
)
def test_no_warning_unless_levels_are_used_and_tiny_throughout(hamiltonian, observable):
    assert (
        "warnings"
        not in hq.solve(hq.Model(hamiltonian, "0", 100), "schrodinger", [observable]).attrs
    )
