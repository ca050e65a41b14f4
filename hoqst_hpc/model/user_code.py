"""Users' functions, which a model calls long after it was built.

Such a function may read a global or an attribute that has changed since. So nothing that was
computed from it passes from one model to the next, and its values are read again before use.
"""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from hoqst_hpc.model.formula import Formula, calls_user_code, compute
from hoqst_hpc.model.schedule import Schedule
from hoqst_hpc.model.segment import Segment
from hoqst_hpc.model.stages import LOCAL_TIME

_SNAPSHOT_SAMPLES = 256
_ROUNDING = 1e-13


def unshared(schedule: Schedule | None) -> Schedule | None:
    """Return a schedule of users' functions as new objects, which no cache has seen."""
    if schedule is None or not calls_user_code((schedule.a, schedule.b)):
        return schedule
    a, b = (dataclasses.replace(curve) for curve in (schedule.a, schedule.b))  # type: ignore[type-var]
    return dataclasses.replace(schedule, a=a, b=b)


def present_values(formulas: Iterable[Formula], duration: float, count: int) -> np.ndarray:
    """Return what the formulas give now at `count` times of a stage; NaN where they raise."""
    # Off the round fractions, at which a periodic function may vanish.
    times = duration * (np.arange(count) + 0.381966) / count
    rows = []
    for formula in formulas:
        try:
            compute(formula, {LOCAL_TIME: times[:1]})  # a matrix function remembers its last call
            rows.append(np.broadcast_to(compute(formula, {LOCAL_TIME: times}), count))
        except Exception:  # the solver reports it
            rows.append(np.full(count, np.nan))
    return np.array(rows)


class ModelSnapshot:
    """A model's stages in the laboratory frame, and what their users' functions gave at first."""

    def __init__(self, segments: Sequence[Segment]) -> None:
        self.segments = tuple(segment.laboratory or segment for segment in segments)
        self._values = self._read()

    @property
    def is_current(self) -> bool:
        return all(
            np.allclose(old, new, rtol=_ROUNDING, atol=0, equal_nan=True)
            for old, new in zip(self._values, self._read(), strict=True)
        )

    def _read(self) -> list[np.ndarray]:
        return [
            present_values(segment.user_formulas, segment.duration, _SNAPSHOT_SAMPLES)
            for segment in dict.fromkeys(self.segments)
            if segment.user_formulas
        ]
