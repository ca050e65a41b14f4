"""The coefficients of the generator's operators over one step, as polynomials.

Sampling a rough table at the nodes would give errors of phase. So over a table each coefficient is
replaced by the polynomial with the same end values and low moments, which leaves a `Residual`.
"""

import numpy as np

from hoqst_hpc.equations.local.generator import Generator
from hoqst_hpc.model.time_matrix import TimeMatrix
from hoqst_hpc.numerics.piecewise import magnitude
from hoqst_hpc.numerics.rules import LobattoRule
from hoqst_hpc.solvers.local.steppers.collocation.panels import GAUSS, Panels, legendre_at
from hoqst_hpc.solvers.local.steppers.collocation.residual import Residual, split

# A fit has so many terms fewer than there are nodes. With more it would follow a table's corners,
# and the frame would then have a tail. A noise operator's residual is all error.
_HEADROOM, _NOISE_HEADROOM = 8, 2
_LONGEST_PANEL = 1 / 8  # half steps: the degree 7 of a panel then holds what the nodes resolve
_FEWEST_SAMPLES, _SAMPLES_PER_ROW = 64, 4  # of the residual, which has about one wave a row
_NARROWEST = 1 / 8  # of the mean row: narrower ones are bounded, which is cheaper than sampling
_ENDS = np.array([-1.0, 1.0])


class Coefficients:
    """`values` are the Hamiltonian's at the nodes, and `fitted` those of tabulated noise operators.

    The Hamiltonian's `residual` is per half step. `noise_residual` is a share of each operator.
    """

    def __init__(self, generator: Generator, start: float, stop: float, rule: LobattoRule) -> None:
        segment = generator.segment
        self.start, self.half, self.rule = start, (stop - start) / 2, rule
        self.share = (stop - start) / segment.duration
        self.times = start + self.half * (rule.nodes + 1)
        self.times[0], self.times[-1] = segment.just_inside(start, stop)
        self.hamiltonian = segment.hamiltonian
        self.fitted: dict[tuple, np.ndarray] = {}
        self.residual: Residual | None = None
        self.noise_residual: Residual | None = None
        rows = segment.table_rows
        first, last = rows.searchsorted(start, "right"), rows.searchsorted(stop)
        self.rows = last - first
        if not self.rows:
            self.values = self.hamiltonian.coefficients(self.times)
            return
        around = np.concatenate([[0], rows, [segment.duration]])[first : last + 2]
        self._edges = (around - start) / self.half - 1
        widths = self._edges[1:] - self._edges[:-1]
        self._edges[0], self._edges[-1] = _ENDS
        self._panels = Panels(self._edges, _LONGEST_PANEL, rule)
        self._choose_samples(widths)
        self.values, self._on_panels, *left = self._fit(self.hamiltonian, _HEADROOM)
        residual = Residual(*(self.half * part for part in left))
        self.residual = residual if residual.heights.any() else None
        samples, unseen = [], []
        for operator in generator.tabulated_noise:
            values, _, *left = self._fit(operator, _NOISE_HEADROOM)
            self.fitted[operator.formulas], norms = values, magnitude(operator.stack)
            shares = norms / ((np.abs(values) @ norms).max() or 1)
            shares = shares.repeat(len(left[0]) // len(shares))
            samples.append(left[0] * shares[:, None])
            unseen.append(left[1] * shares)
        if samples:
            self.noise_residual = Residual(np.vstack(samples), np.hstack(unseen))

    def _choose_samples(self, widths: np.ndarray) -> None:
        """Resolve the rows that the step touches, which are this wide, or mark them as narrow."""
        mean = 2 / len(widths)
        narrowest = widths[widths > _NARROWEST * mean].min(initial=mean)
        count = max(_FEWEST_SAMPLES, round(_SAMPLES_PER_ROW * 2 / narrowest))
        count += -count % 16  # for a quick transform
        self._even = np.arange(1 - count, count, 2) / count
        self._is_narrow = widths < 2 * (_SAMPLES_PER_ROW - 1) / count

    def residual_on(self, longest: float, points: np.ndarray) -> tuple[Panels, np.ndarray]:
        """Return panels up to this long with edges at `points`, and the Hamiltonian's residual."""
        panels = self._panels
        if points[0] == 1 and longest * GAUSS.weights.max() >= 2 * panels.weights.max():
            return panels, self.half * self._on_panels
        panels = Panels(np.union1d(self._edges, points), min(longest, _LONGEST_PANEL), self.rule)
        exact = self.hamiltonian.coefficients(self.start + self.half * (panels.points + 1))
        first = self.values[0]  # taken out, so that a constant leaves no rounding
        left = np.ascontiguousarray((exact - first).T) - (self.values - first).T @ panels.lagrange
        return panels, self.half * left

    def _fit(self, operator: TimeMatrix, headroom: int) -> tuple[np.ndarray, ...]:
        """Return the polynomials at the nodes, and the residual: on the panels, sampled, unseen.

        A jump operator may have complex coefficients, whose residuals have a row for each part.
        """
        panels, terms = self._panels, self.rule.order - headroom
        points = np.concatenate([_ENDS, panels.points, self._even])
        times = self.start + self.half * (points + 1)
        times[0], times[1] = self.times[0], self.times[-1]
        exact = operator.coefficients(times)
        left = exact.view(float).T.copy()
        series = split(left, legendre_at(points, terms), panels.weights)
        values = (legendre_at(self.rule.nodes, terms).T @ series.T).view(exact.dtype)
        on_panels, samples = left[:, 2 : -len(self._even)], left[:, -len(self._even) :]
        unseen = np.zeros((2, len(left)))
        if self._is_narrow.any():
            narrow = self._is_narrow[self._edges[1:-1].searchsorted(panels.points)]
            grid, padded = (
                np.concatenate([[-1], self._even, [1]]),
                np.pad(samples, [(0, 0), (1, 1)]),
            )
            seen = [np.interp(panels.points[narrow], grid, row) for row in padded]
            missed = np.abs(on_panels[:, narrow] - seen)
            unseen[:] = missed.max(axis=1, initial=0), missed @ panels.weights[narrow]
        return values, on_panels, samples, unseen
