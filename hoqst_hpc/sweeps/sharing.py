"""Whether points that were built one after another may be solved together.

They share a user's function only if it is one object. Even then `build` may have changed a global
that it reads, so its values are read after each point is built, and again before solving.
"""

import numpy as np

from hoqst_hpc.digest import digest
from hoqst_hpc.model.formula import user_formulas
from hoqst_hpc.model.user_code import present_values
from hoqst_hpc.solvers.problem.observables import BoundOperator
from hoqst_hpc.solvers.problem.problem import Problem

# Fine enough for a gate's pulse, and still cheap beside the solve of a stage.
_SPACING_NS = 0.05
_FEWEST_SAMPLES, _MOST_SAMPLES = 2**11, 2**16


def user_code_key(problem: Problem) -> str:
    """Return a key of the user's functions and their present values; empty if there are none."""
    operators = [o for o in problem.observables.values() if isinstance(o, BoundOperator)]
    stages: dict[tuple, None] = {}
    for stage, segment in enumerate(problem.model.snapshot.segments):
        observed = user_formulas(
            f for operator in operators for f in operator.by_stage[stage].formulas
        )
        if formulas := segment.user_formulas + observed:
            stages[formulas, segment.duration] = None
    keys = []
    for formulas, duration in stages:
        count = int(np.clip(duration / _SPACING_NS, _FEWEST_SAMPLES, _MOST_SAMPLES))
        keys.append(digest((formulas, present_values(formulas, duration, count))))
    return digest(keys) if keys else ""
