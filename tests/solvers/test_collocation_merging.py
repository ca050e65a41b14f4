"""The search for the time at which two levels come within `secular_tolerance`."""

import numpy as np
import pytest
from support.local_reference import chain

import hoqst_hpc as hq
from hoqst_hpc.numerics.rules import lobatto
from hoqst_hpc.solvers.local.steppers.collocation import stepper
from hoqst_hpc.solvers.local.steppers.collocation.merging import merging
from hoqst_hpc.solvers.local.steppers.collocation.step import Step
from hoqst_hpc.solvers.problem.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::hoqst_hpc.HoqstWarning")

DURATION, WINDOW, ALLOWED = 10, 0.01, 1e-7
BATH = hq.Ohmic(1e-3, 4, 12)


def parting(share):
    """Two levels are `WINDOW` apart at this share of the stage, and a bath flips between them."""
    hamiltonian = f"{WINDOW / 2}*(1 + 0.5*(s - {share}))*Z0"
    noise = hq.Noise("X0", BATH, lamb_shift=False)
    return hq.Model(hamiltonian, "+", DURATION, noise, energy_unit="rad/ns")


def whole_step(share):
    equation = Options("ame", secular_tolerance=WINDOW).master_equation
    generator = equation.generator(parting(share).segments[0])
    rho = np.array([[[0.9, 0.2j], [-0.2j, 0.1]]])
    return generator, Step(generator, 0.0, DURATION, rho, lobatto(17), ALLOWED, hasty=True)


@pytest.mark.parametrize("share", [1e-9, 0.37, 0.999])
def test_the_bracket_holds_the_jump_and_one_step_crosses_it(share):
    generator, step = whole_step(share)
    before, after = merging(generator, step, ALLOWED)
    assert 0 <= before < share * DURATION < after <= DURATION
    rho = np.array([[[0.9, 0.2j], [-0.2j, 0.1]]])
    assert Step(generator, before, after, rho, lobatto(17), ALLOWED).error < ALLOWED < step.error


def test_levels_that_stay_apart_give_no_bracket():
    generator, step = whole_step(0.37)
    apart, _ = whole_step(-0.5)
    assert merging(generator, step, ALLOWED)
    assert merging(apart, step, ALLOWED) is None


def test_an_anneal_into_a_doublet_needs_fewer_attempts(monkeypatch):
    attempts, attempt = [], stepper.Collocation._attempt

    def counted(*arguments):
        attempts[-1] += 1
        return attempt(*arguments)

    def solved(**options):
        attempts.append(0)
        return hq.solve(chain(3), "ame", **options).rho.values

    monkeypatch.setattr(stepper.Collocation, "_attempt", counted)
    located = solved()
    assert np.array_equal(solved(samples=41)[-1], located)
    monkeypatch.setattr(stepper, "merging", lambda *_: None)
    solved()
    assert attempts[0] < 0.8 * attempts[-1]
    assert np.abs(located - solved(tolerance=1e-9)).max() < 1e-6
