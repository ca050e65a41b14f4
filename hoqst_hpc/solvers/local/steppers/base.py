"""Driving an `OdeSolver` over a problem: one of scipy's, or one of ours."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hoqst_hpc.equations.local.generator import Generator
from hoqst_hpc.errors import SolverError
from hoqst_hpc.numerics import scipy_parts
from hoqst_hpc.solvers import progress
from hoqst_hpc.solvers.local.steppers.interface import InitialValueProblem
from hoqst_hpc.solvers.local.steppers.unseen.survey import knots_for_baths
from hoqst_hpc.solvers.local.steppers.work import spend

OdeSolver: Any = scipy_parts.integrate.OdeSolver
DenseOutput: Any = scipy_parts.integrate.DenseOutput


class LinearOdeSolver(OdeSolver):
    """Steps a stack of states, flattened to the real vector `y`, from the generator itself.

    `tolerance` is the error allowed over the whole segment.
    """

    t: float
    t_bound: float
    nfev: int
    carries: tuple[str, ...] = ()  # plain numbers that a resumed solve must not start afresh

    def __init__(
        self,
        fun: Callable[..., np.ndarray],
        t0: float,
        y0: np.ndarray,
        t_bound: float,
        vectorized: bool = False,
        *,
        generator: Generator,
        shape: tuple[int, ...],
        tolerance: float,
    ) -> None:
        super().__init__(fun, t0, y0, t_bound, vectorized)
        self.generator = generator
        self.shape = shape
        self.tolerance = tolerance

    @property
    def states(self) -> np.ndarray:
        return unflatten(self.y, self.shape)

    @states.setter
    def states(self, states: np.ndarray) -> None:
        self.y = flatten(states)

    def go_on_from(self, time: float, states: np.ndarray) -> None:
        self.t, self.states, self.status = time, states, "running"


class Sampled(DenseOutput):
    """Output inside a step, from a function of rising times that returns states."""

    def __init__(self, start: float, stop: float, sample: Callable[[np.ndarray], Any]) -> None:
        super().__init__(start, stop)
        self.sample = sample

    def _call_impl(self, t: np.ndarray) -> np.ndarray:
        values = flatten(self.sample(np.atleast_1d(t))).reshape(t.size, -1).T
        return values if t.ndim else values[:, 0]


def integrate(problem: InitialValueProblem, method: type[LinearOdeSolver], **options: Any) -> None:
    """Step to the end. A solver that has had a turn goes on with what it has learnt."""
    if method.__name__ not in problem.kept:
        options |= {"generator": problem.generator, "shape": problem.states.shape}
        span = problem.start, flatten(problem.states), problem.times[-1]
        solver = method(None, *span, tolerance=problem.tolerance, **options)  # type: ignore[arg-type]
        for name, value in problem.carried.get(method.__name__, {}).items():
            setattr(solver, name, value)
        problem.kept[method.__name__] = solver
    solver = problem.kept[method.__name__]
    solver.go_on_from(problem.start, problem.states)
    while solver.status == "running":
        _step(problem, solver)


def integrate_between_knots(problem: InitialValueProblem, method: str) -> None:
    generator, shape, end = problem.generator, problem.states.shape, problem.times[-1]
    segment, terms = generator.segment, problem.sparse_terms
    # scipy bounds the root mean square error of each step, and there is about one a radian.
    radians = terms.phase_profile[1][-1] * (1 if terms.is_density else 2)
    allowed = max(problem.tolerance / (100 + radians) / math.sqrt(problem.states[0].size), 3e-14)
    # Where no rate is felt yet, scipy's steps would grow until they passed over a bath's line.
    sweeps_baths = generator.of_baths is not None and not segment.is_constant
    knots = knots_for_baths(generator, problem.tolerance) if sweeps_baths else segment.knots
    solver_class = getattr(scipy_parts.integrate, method)

    def derivative(time: float, vector: np.ndarray) -> np.ndarray:
        return flatten(generator.derivative(min(max(time, first), last), unflatten(vector, shape)))

    for stop in [*knots[(knots > problem.start) & (knots < end)], end]:
        first, last = segment.just_inside(problem.start, stop)
        span = problem.start, flatten(problem.states), stop
        solver = solver_class(derivative, *span, rtol=allowed, atol=allowed)
        while solver.status == "running":
            before = solver.nfev
            _step(problem, solver)
            if problem.observe:
                problem.observe(np.array([problem.start]), problem.states[None])
            spend((solver.nfev - before) * terms.derivative_cost(len(problem.states)))


def _step(problem: InitialValueProblem, solver: OdeSolver) -> None:
    """Take one step, and move the problem past it once its outputs are known."""
    message, shape = solver.step(), problem.states.shape
    if solver.status == "failed":
        raise SolverError(message)
    wanted = problem.times[: np.searchsorted(problem.times, solver.t, "right")]
    if len(wanted):
        problem.record(unflatten(solver.dense_output()(wanted).T, (-1, *shape)))
    problem.start, problem.states = solver.t, unflatten(solver.y, shape)
    progress.reached(solver.t)


def flatten(states: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(states, complex).ravel().view(float)


def unflatten(vector: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.ascontiguousarray(vector).view(complex).reshape(shape)
