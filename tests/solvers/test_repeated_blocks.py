"""A repeated block gives what its stages give when they are written out."""

import numpy as np
import pytest

import hoqst_hpc as hq
from hoqst_hpc.shipped import shipped
from hoqst_hpc.solvers.local import shared_stages
from hoqst_hpc.workflow.load import load_workflow

pytestmark = pytest.mark.filterwarnings("ignore:.*out of its range")

BLOCK = [hq.Stage(0.3, pulse="(X0 + Y0)/sqrt(2)"), hq.Stage(0.4, {"x": (0, 1)})]
SHAPED = "0.2*Z0 + 0.3*sin(2*x)*Y0"
DECAY = hq.Noise("Sp0", hq.Lindblad(0.02))


@pytest.mark.parametrize(
    ("equation", "hamiltonian", "noise", "stepped"),
    [
        ("schrodinger", SHAPED, (), 10),
        ("lindblad", SHAPED, DECAY, 10),
        ("ame", SHAPED, hq.Noise("X0", hq.Ohmic(1e-4, 4, 20)), 10),
        ("lindblad", "0.2*Z0 + 0.1*cos(t)*x*X0", DECAY, 26),
    ],
)
def test_it_agrees_with_the_stages_written_out(equation, hamiltonian, noise, stepped, monkeypatch):
    def states(middle):
        stages = [hq.Stage(1, {"x": 0.5}), *middle, hq.Stage(0.5)]
        return hq.solve(hq.Model(hamiltonian, "0", stages, noise), equation, samples=4).rho.values

    expected, calls, advance = states(BLOCK * 12), [], shared_stages.advance
    monkeypatch.setattr(shared_stages, "advance", lambda *given: calls.append(1) or advance(*given))
    assert states([hq.Repeat(BLOCK, 12)]) == pytest.approx(expected, abs=3e-6)
    assert len(calls) <= stepped


def test_the_errors_of_many_repeats_stay_within_the_tolerance():
    count, pulse = 3000, hq.Stage(1, {"x": (0, 1)}, ["sqrt(1 - p)", "sqrt(p)*X0"])
    given = {"parameters": {"n": count, "p": 1e-4}, "energy_unit": "rad/ns"}
    model = hq.Model("sin(pi*x)**2*X0", "0", hq.Repeat(hq.Repeat(pulse, 2), "n/2"), **given)
    exact = np.cos(count) * (1 - 2e-4) ** count
    assert hq.solve(model, "lindblad", {"Z": "Z0"}).Z.item() == pytest.approx(exact, abs=2e-6)


def test_the_count_is_swept_from_zero(tmp_path):
    def build(n):
        return hq.Model("x*X0/2", "0", hq.Repeat(hq.Stage(0.01, {"x": 1}), n))

    how = {"equation": "schrodinger", "observables": {"Z": "Z0", "E": hq.GateError("I0")}}
    result = hq.sweep(build, {"n": [0, 1, 7, 30]}, tmp_path / "n.zarr", "serial", **how)
    turned = 0.02 * np.pi * result.n.values
    assert result.Z.values == pytest.approx(np.cos(turned), abs=1e-6)
    assert result.E.values == pytest.approx((1 - np.cos(turned)) / 3, abs=1e-6)


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        (hq.Repeat(BLOCK, 2.5), "whole number"),
        (hq.Repeat(BLOCK, -1), "at least 0"),
        (hq.Repeat(hq.Repeat(BLOCK, 10**4), 10**12), "1 to 100,000"),
        (hq.Repeat([], 3), "got 0 stages"),
        ([hq.Repeat(BLOCK, 2), hq.Repeat(hq.Stage(-1), 2)], r"stages\[1\].stages\[0\].duration"),
    ],
)
def test_a_bad_block_is_refused(stages, message):
    with pytest.raises(hq.InputError, match=message):
        hq.Model("Z0", "0", stages)


@pytest.mark.parametrize(("count", "eighths"), [(1, [4]), (2, [2, 6]), (4, [1, 3, 5, 7])])
def test_the_shipped_sequences_have_their_pulses_where_cpmg_does(count, eighths):
    build = load_workflow(shipped("workflows")["dynamical_decoupling"]).study.build
    model = build(t_f=8.0, pulses=count).model
    pulsed = [t for t, segment in zip(model.starts, model.segments, strict=True) if segment.kicks]
    assert (pulsed, model.duration) == (eighths, 8)


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("repeat = 2", r"stages\[0\].stages: this key is missing"),
        ("repeat = 2\nduration = 1", "Move this into"),
        ("stages = [{ duration = 1 }]", "repeat: this key is missing"),
        ("repeat = 2\nstages = [{ length = 1 }]", r"stages\[0\].stages\[0\].length: unknown"),
    ],
)
def test_a_bad_block_in_a_file_is_named(tmp_path, written, message):
    system = '[system]\nhamiltonian = "Z0"\ninitial = "0"\n[solver]\nequation = "lindblad"\n'
    (tmp_path / "bad.toml").write_text(f"{system}[[stages]]\n{written}\n")
    with pytest.raises(hq.InputError, match=message):
        load_workflow(tmp_path / "bad.toml")


def test_a_model_with_other_noise_keeps_its_repeats():
    stages = [hq.Stage(1, {"x": 1}), hq.Repeat(BLOCK, 5), hq.Stage(2), hq.Repeat(BLOCK[::-1], 3)]
    expected = hq.Model(SHAPED, "0", stages, DECAY)
    # This rate makes every repeat differ, so the blocks must come from what was written.
    changed = hq.Model(SHAPED, "0", stages, hq.Noise("Sp0", hq.Lindblad("t"))).with_noise([DECAY])
    assert changed.blocks == expected.blocks == ((1, 2, 5), (12, 2, 3))
    assert changed.spans == expected.spans
