"""The Floquet modes and quasienergies of one period."""

import functools

import numpy as np
import scipy

from hoqst_hpc.errors import SolverError
from hoqst_hpc.model.period import first_period, formulas_of
from hoqst_hpc.model.segment import Segment
from hoqst_hpc.model.time_matrix import TimeMatrix
from hoqst_hpc.numerics.linear_flow import linear_flow
from hoqst_hpc.numerics.matrices import dagger
from hoqst_hpc.numerics.piecewise import RULE, Piecewise

EPSILON = float(np.finfo(float).eps)
MAX_BYTES = 2**28  # of one table over the period, or of the harmonics
# ‖H‖ integrated over a period. The steps and the harmonics both grow with it, so the cost is its
# square: about ten seconds here.
_MOST_RADIANS = 6000
_HALVINGS = 50  # take a step down to the rounding of the period
_RESOLVED = 1e-12  # of a coefficient's size, times a step's share of the period


class FloquetModes:
    """U(t) u_a(0) = e^{−i ε_a t} u_a(t), with u_a(t + T) = u_a(t), for a stage that ends at `end`.

    The mean of H's diagonal is only a phase. It is left out, and its average is `offset`.
    """

    def __init__(self, segment: Segment, period: float, end: float) -> None:
        self.period, self.frequency = period, 2 * np.pi / period
        self.segment = first_period(segment, period)
        self.blur = EPSILON * (end - segment.duration + period)
        hamiltonian, size = self.segment.hamiltonian, segment.hamiltonian.dimension
        means = np.einsum("kaa->k", hamiltonian.stack).real / size
        traceless = hamiltonian.stack - means[:, None, None] * np.eye(size)
        generator = TimeMatrix(hamiltonian.formulas, tuple(-1j * traceless))
        steps, edges = [], self._smooth_edges()
        _refuse_slow_drive(generator, edges)
        for step in linear_flow(generator, edges, np.eye(size) + 0j, self.blur):
            steps.append(step)
            if len(steps) * step.values.nbytes > MAX_BYTES:
                raise SolverError(
                    f"the Floquet modes take over {MAX_BYTES / 1e9:.1f} GB: one period spans too "
                    "many oscillations. Use fewer levels or a rotating frame."
                )
        # Unlike an eigensolver's, Schur's vectors are orthogonal within a degenerate level too.
        triangle, self.at_start = scipy.linalg.schur(steps[-1].end, "complex")
        self.quasienergies = -np.angle(triangle.diagonal()) / period
        edges = np.array([0.0, *(step.right for step in steps)])
        self.states = Piecewise(edges, np.array([step.values for step in steps]) @ self.at_start)
        coefficients = hamiltonian.coefficients(self.states.nodes)
        self.offset = float((coefficients @ means * self.states.weights).sum()) / period
        # What rounding leaves of the quasienergies, in rad/ns: each step adds its share.
        self.rounding = EPSILON * (4 + len(steps)) / period

    def _smooth_edges(self) -> np.ndarray:
        """Cut the period until polynomials hold every coefficient, of the noise as well."""
        segment = self.segment
        formulas = formulas_of(segment.operators)
        every = TimeMatrix(formulas, ())
        edges = np.union1d(segment.knots, segment.table_rows)
        for _ in range(_HALVINGS):
            values = every.coefficients(RULE.on(edges[:-1], edges[1:]).T)
            noise = 10 * self.blur * np.abs(values - values[0]).max(axis=0)
            allowed = _RESOLVED * self.period * np.abs(values).max(axis=(0, 1)) + noise
            rough = (RULE.tail(values) * np.diff(edges)[:, None] > allowed).any(axis=1)
            if not rough.any() or values.nbytes > MAX_BYTES / 16:
                break
            edges = np.union1d(edges, (edges[:-1] + edges[1:])[rough] / 2)
        return edges

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Return the modes as columns, at times within the period."""
        return self.states(times) * np.exp(1j * times[:, None, None] * self.quasienergies)

    @functools.cached_property
    def bohr_frequencies(self) -> np.ndarray:
        """ε_b − ε_a, along the flattened (a, b)."""
        return (self.quasienergies - self.quasienergies[:, None]).ravel()

    def elements(self, operators: tuple[TimeMatrix, ...]) -> Piecewise:
        """Return each operator in the interaction picture, as (operator, flattened (a, b))."""
        states = self.states
        shape = *states.values.shape[:2], len(operators), states.values[0, 0].size
        if 16 * np.prod(shape) > 2 * MAX_BYTES:
            raise SolverError(
                f"the couplings over one period take {16 * np.prod(shape) / 1e9:.1f} GB. Use "
                "fewer levels or a rotating frame."
            )
        values, adjoints = np.empty(shape, complex), dagger(states.values)
        for index, operator in enumerate(operators):
            matrices = operator.stack[0] if operator.is_constant else operator(states.nodes)
            values[:, :, index] = (adjoints @ matrices @ states.values).reshape(*shape[:2], -1)
        return Piecewise(states.edges, values)


def _refuse_slow_drive(hamiltonian: TimeMatrix, edges: np.ndarray) -> None:
    sizes = np.abs(hamiltonian.coefficients(RULE.on(edges[:-1], edges[1:])))
    norms = sizes @ np.abs(hamiltonian.stack).sum(axis=2).max(axis=1)
    if (radians := np.diff(edges) @ norms @ RULE.weights / 2) > _MOST_RADIANS:
        raise SolverError(
            f"in one period of {edges[-1]:.4g} ns the Hamiltonian turns by {radians:.2g} rad; the "
            f"limit is {_MOST_RADIANS:,}. Use a rotating frame or, for a slow drive, 'ame'."
        )
