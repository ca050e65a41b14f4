"""Taylor series in compiled sparse arithmetic, for equations that need no eigenbasis.

The equation is linear, so with polynomial coefficients each term of the solution's series follows
from the ones before by one sparse product. Series of some forty terms cover about two periods of
the fastest frequency, which takes four products a radian. They end when their terms are negligible,
and they give the state at any time in between.
"""

import math
from typing import Any

import numpy as np

from hoqst_hpc.errors import SolverError
from hoqst_hpc.numerics.compiled import kernel, subroutine
from hoqst_hpc.numerics.rules import chebyshev_interpolation, chebyshev_powers
from hoqst_hpc.solvers.local.steppers.base import LinearOdeSolver, Sampled
from hoqst_hpc.solvers.local.steppers.sparse_terms import SparseTerms
from hoqst_hpc.solvers.local.steppers.work import spend

MAX_TERMS = 120
_DEGREE = 14
_ORDERS = np.arange(_DEGREE + 1)
_POINTS, _TO_SERIES = chebyshev_interpolation(_DEGREE + 1)
_TO_POWERS = chebyshev_powers(_DEGREE, 2, -1)  # x runs from 0 to 1 across an interval
_ERROR_SHARE = 0.02  # of the tolerance: every coefficient and every series is cut off at this
_RADIANS = 3, 13  # a series: fewer waste terms, and more lose digits to cancellation
# The compiled loop returns this often, so that an interrupt is seen.
_OPERATIONS_A_STEP = 3e8
_OPERATIONS_AT_FIRST = 1e7  # steps then grow slowly, so that no turn of `auto` is far overrun
_SERIES_A_STEP = 4096


class Taylor(LinearOdeSolver):
    """One step of this stepper is a run of Taylor series.

    Args:
        terms: the generator in sparse form.
        stops: the times at which output will be asked for; they cost nothing extra.
    """

    def __init__(
        self, *arguments: Any, terms: SparseTerms, stops: np.ndarray, **options: Any
    ) -> None:
        super().__init__(*arguments, **options)
        self.terms, self.stops = terms, stops
        self.edges, self.phases = terms.phase_profile
        count = self.phases[-1] / 8 + len(self.edges)
        self.allowed_error = max(_ERROR_SHARE * self.tolerance / count, 1e-17)
        # The largest term is e^radians, and its rounding must stay below the error allowed.
        exponent = math.log(self.allowed_error * math.sqrt(count) / 2e-16)
        self.radians = float(np.clip(exponent, *_RADIANS))
        self.fewest_terms = 2
        self.term_cost = terms.operations * self.shape[0]
        first, most = np.array([_OPERATIONS_AT_FIRST, _OPERATIONS_A_STEP]) / (50 * self.term_cost)
        self.series_a_step, self.most_series = np.clip([first, most], 1, _SERIES_A_STEP).astype(int)
        self.summed = self.expected = 0.0  # terms so far, and what was forecast for them
        self._unpaid = 0.0

    def _step_impl(self) -> tuple[bool, str | None]:
        unpaid, self._unpaid = self._unpaid, 0.0  # a step's cost is known only after it
        spend(unpaid)
        self.before = self.states
        self.polynomials = self._polynomials(self._grid())
        start, self.t = self.t, self.polynomials[0][-1]
        first = np.searchsorted(self.stops, start, "right" if start else "left")
        self.known = self.stops[first : np.searchsorted(self.stops, self.t, "right")]
        self.states, self.outputs, summed = self._run(self.known)
        self.summed += summed
        self.expected += self.terms.expected_terms(start, self.t)
        self._unpaid = summed * self.term_cost
        self.series_a_step = min(math.ceil(1.25 * self.series_a_step), self.most_series)
        return True, None

    def _dense_output_impl(self) -> Sampled:
        def sample(times: np.ndarray) -> np.ndarray:
            return self.outputs if np.array_equal(times, self.known) else self._run(times)[1]

        return Sampled(self.t_old, self.t, sample)

    def _grid(self) -> np.ndarray:
        """Cut the time ahead into intervals that each turn the state by at most `radians`."""
        first = np.searchsorted(self.edges, self.t, "right")
        edges = np.append(self.t, self.edges[first : first + self.series_a_step])
        counts = np.ceil(np.diff(np.interp(edges, self.edges, self.phases)) / self.radians).clip(1)
        marks = np.append(0, np.cumsum(counts))
        return np.interp(np.arange(min(marks[-1], self.series_a_step) + 1), marks, edges)

    def _polynomials(self, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fit length × coefficient on each interval, halving those that resist."""
        while True:
            lengths = np.diff(grid)[:, None]
            values = self.terms.coefficients(grid[:-1, None] + lengths * (_POINTS + 1) / 2)
            series = lengths[:, None] * (values.swapaxes(1, 2) @ _TO_SERIES.T)
            sizes = np.abs(series)
            # Rounding of the time itself shows as noise in a steep coefficient.
            noise = 4e-16 * (
                4 * sizes[..., :1]
                + sizes[..., 1:3].max(axis=2, keepdims=True) * grid[-1] / lengths[:, None]
            )
            matters = (sizes * self.terms.norms[:, None] > self.allowed_error) & (sizes > noise)
            powers = np.where(_degrees(matters)[..., None] >= _ORDERS, series, 0) @ _TO_POWERS.T
            # The n-th term is below e^growth / 2^n, with the growth out to twice the length.
            growth = np.abs(powers) @ (2.0 ** (_ORDERS + 1) / (_ORDERS + 1)) @ self.terms.norms
            rough = matters[..., -2:].any(axis=(1, 2)) | (growth > 3 * self.radians)
            rough &= lengths[:, 0] > 1e-12 * self.edges[-1]
            if not rough.any():
                break
            grid = np.sort(np.append(grid, (grid[:-1] + lengths[:, 0] / 2)[rough]))
            grid = grid[: self.series_a_step + 1]
        return grid, np.ascontiguousarray(powers, complex), _degrees(matters)

    def _run(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        """Return the states at the end and at `times`, and the terms that a state took."""
        is_density = self.before.ndim == 3
        # The kernel multiplies matrices from the left: kets go in as the columns of one.
        blocks = self.before if is_density else np.ascontiguousarray(self.before.T)[None]
        ends = blocks.copy()
        outputs = np.zeros((len(blocks), len(times), blocks[0].size), complex)
        for state, out in zip(ends, outputs, strict=True):
            arguments = self.terms.arrays, is_density, self.allowed_error, self.fewest_terms
            if not (summed := _sum_series(self.polynomials, *arguments, state, times, out)):
                raise SolverError(
                    "a coefficient is singular, so that the state's series does not converge. "
                    "Smooth it, or set method = 'DOP853'."
                )
        outputs = outputs.reshape(len(blocks), len(times), *blocks.shape[1:])
        if is_density:
            return ends, outputs.swapaxes(0, 1), summed
        return ends[0].T, outputs[0].swapaxes(1, 2), summed


def _degrees(matters: np.ndarray) -> np.ndarray:
    return (matters * _ORDERS).max(axis=-1)


@kernel
def _sum_series(
    polynomials: tuple[np.ndarray, ...],
    operators: tuple[np.ndarray, ...],
    is_density: bool,
    allowed_error: float,
    fewest_terms: int,
    state: np.ndarray,
    times: np.ndarray,
    outputs: np.ndarray,
) -> int:
    """Return the number of terms summed, or 0 if a series does not converge."""
    grid, powers, degrees = polynomials
    row_starts, gain_starts, factor_starts, columns, gain_targets, gain_sources = operators[:6]
    values, gain_values = operators[6:]
    size = len(state)
    total = state.reshape(-1)
    length = len(total)
    ring = degrees.max() + 2
    terms = np.empty((ring, length), np.complex128)
    mixed = np.empty(length, np.complex128)
    moved = np.empty(length if factor_starts[-1] > factor_starts[0] else 0, np.complex128)
    first_output = summed = 0
    for n in range(len(grid) - 1):
        last_output = first_output
        while last_output < len(times) and times[last_output] <= grid[n + 1]:
            last_output += 1
        for i in range(length):
            terms[0, i] = total[i]
        order = small = 0
        while True:
            term = terms[order % ring]
            for o in range(first_output, last_output):
                weight = ((times[o] - grid[n]) / (grid[n + 1] - grid[n])) ** order
                out = outputs[o]
                for i in range(length):
                    out[i] += weight * term[i]
            # A coefficient's high powers can revive a series that seems to have ended.
            if small >= 2 and order >= degrees[n].max() + fewest_terms:
                break
            if order == MAX_TERMS:
                return 0
            new = terms[(order + 1) % ring]
            new.fill(0)
            for k in range(powers.shape[1]):
                source, scale = term, powers[n, k, 0] / (order + 1)
                if degrees[n, k] and order:
                    for i in range(length):
                        mixed[i] = scale * term[i]
                    for j in range(1, min(order, degrees[n, k]) + 1):
                        earlier = terms[(order - j) % ring]
                        factor = powers[n, k, j] / (order + 1)
                        for i in range(length):
                            mixed[i] += factor * earlier[i]
                    source, scale = mixed, 1 + 0j
                _add_product(scale, row_starts, k, columns, values, source, new)
                # Y† can stand for Y, so that M too multiplies from the left.
                for left in range(factor_starts[k], factor_starts[k + 1], 2):
                    moved.fill(0)
                    _add_product(scale, row_starts, left, columns, values, source, moved)
                    _take_adjoint(moved, size)
                    _add_product(0.5 + 0j, row_starts, left + 1, columns, values, moved, new)
                for p in range(gain_starts[k], gain_starts[k + 1]):
                    new[gain_targets[p]] += scale * gain_values[p] * source[gain_sources[p]]
            if is_density:
                for row in range(size):
                    for column in range(row + 1):
                        entry = new[row * size + column] + np.conj(new[column * size + row])
                        new[row * size + column] = entry
                        new[column * size + row] = np.conj(entry)
            square = 0.0
            for i in range(length):
                total[i] += new[i]
                square += new[i].real ** 2 + new[i].imag ** 2
            small = small + 1 if square <= allowed_error**2 else 0
            order += 1
        first_output = last_output
        summed += order
    return summed


@subroutine
def _add_product(
    scale: complex,
    row_starts: np.ndarray,
    k: int,
    columns: np.ndarray,
    values: np.ndarray,
    source: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add `scale` times the k-th CSR matrix times the flattened matrix `source`."""
    size = row_starts.shape[1] - 1
    width = len(source) // size
    for row in range(size):
        if width == 1:
            entry = 0j
            for p in range(row_starts[k, row], row_starts[k, row + 1]):
                entry += values[p] * source[columns[p]]
            out[row] += scale * entry
            continue
        target = out[row * width : (row + 1) * width]
        for p in range(row_starts[k, row], row_starts[k, row + 1]):
            factor = scale * values[p]
            line = source[columns[p] * width : (columns[p] + 1) * width]
            for i in range(width):
                target[i] += factor * line[i]


@subroutine
def _take_adjoint(flat: np.ndarray, size: int) -> None:
    for row in range(size):
        for column in range(row + 1):
            below, above = row * size + column, column * size + row
            flat[below], flat[above] = np.conj(flat[above]), np.conj(flat[below])
