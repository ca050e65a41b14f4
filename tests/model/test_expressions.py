import numpy as np
import pytest
from support.local_reference import word

import hoqst_hpc as hq
from hoqst_hpc.model.expressions import evaluate, unit_of


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("10 us", 1e4),
        ("10 µs", 1e4),
        ("20 MHz", 0.02),
        ("1.5e-2 K", 15),
        ("-2**2", -4),
        ("2**3**2", 512),
        ("2^-1", 0.5),
        ("8/2/2*3", 6),
        ("1 - 2 - 3", -4),
        ("10*sqrt(\n 2)", 10 * 2**0.5),
        ("max(x, 1) + cos(pi)", 2),
        ("−x", -3),
        ("+".join(["1"] * 20_000), 20_000),
    ],
    ids=lambda value: str(value)[:20],
)
def test_values(text, value):
    assert evaluate(text, {"x": 3}) == pytest.approx(value, rel=1e-15)


def test_units_follow_sums_and_multiples():
    assert [unit_of(t) for t in ("2*10 us + 1 ns", "1 GHz", "3", "1/(2 ns)")] == [
        "ns",
        "GHz",
        None,
        None,
    ]


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("__import__('os')", "unknown function"),
        ("x.real", "found '.'"),
        ("2 x", r"2\*x"),
        ("1,5", "Decimals take a point"),
        ("sqr(2)", "Did you mean 'sqrt'"),
        ("xx", "Did you mean 'x'"),
        ("1/0", "finite"),
        ("9**9**9", "finite"),
        ("sqrt(-1)", "finite"),
        ("1 us + 1 GHz", "adds ns to GHz"),
        ("(" * 500 + "1" + ")" * 500, "limit"),
        ("", "found the end"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_expressions_are_refused(text, advice):
    with pytest.raises(hq.InputError, match=advice):
        evaluate(text, {"x": 3})


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        ("Z0", word("ZI")),
        ("X0*Y1 - 2", word("XY") - 2 * np.eye(4)),
        ("1j*X0*Y0", -word("ZI")),
        ("Sp0*Sm0", np.diag([1, 1, 0, 0])),
        ("Sp0*Sm1 + Sm0*Sp1", (word("XX") + word("YY")) / 2),
        ("(X0 + Z1)**2/4", (np.eye(4) + word("XZ")) / 2),
        ("exp(1j*t)*Sp0 + exp(-1j*t)*Sm0", np.cos(1) * word("XI") - np.sin(1) * word("YI")),
        ("(1 - s)*(X0 + s*X1)", 0.75 * word("XI") + 0.1875 * word("IX")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_pauli_expressions_equal_kronecker_products(text, matrix):
    (segment,) = hq.Model(text, "00", 4, energy_unit="rad/ns").segments
    np.testing.assert_allclose(segment.hamiltonian(1.0), matrix, atol=1e-15)
