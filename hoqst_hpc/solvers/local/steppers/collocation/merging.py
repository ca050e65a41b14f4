"""Finding where two levels begin or cease to count as one, at which a secular dissipator jumps."""

import numpy as np

from hoqst_hpc.equations.local.generator import Generator
from hoqst_hpc.solvers.local.steppers.collocation.step import Step

_SAMPLES = 17  # in each round of the search
_ACROSS = 0.1  # of the allowed error, for the step over the jump, whose error goes with its length
_NARROWEST = 1e-10  # of the segment: far above the shortest step


def merging(generator: Generator, step: Step, allowed_error: float) -> tuple[float, float] | None:
    """Bracket the first such time in a rejected step, if the state may have felt one."""
    if not generator.secular_tolerance or (solved := step.failed_dissipation) is None:
        return None
    in_frame = np.abs(np.einsum("mnaa->mna", solved.slow)).max(axis=0)
    held = np.einsum("nab,nb->na", solved.overlaps, in_frame).max(axis=0)  # by rank
    is_felt = (held[:-1] + held[1:]) * min(solved.fastest_decay, 1) > allowed_error
    segment, start, stop = generator.segment, step.start, step.stop
    inside = segment.just_inside(start, stop)
    wanted = _ACROSS * (stop - start) * allowed_error / solved.error
    while stop - start > wanted:
        times = np.linspace(start, stop, _SAMPLES)
        energies = np.linalg.eigvalsh(segment.level_hamiltonian(times.clip(*inside)))
        gaps = np.diff(energies)[:, is_felt]
        changes = np.flatnonzero(np.diff(gaps > generator.secular_tolerance, axis=0).any(axis=1))
        if not changes.size or times[1] - times[0] < _NARROWEST * segment.duration:
            return None
        start, stop = times[changes[0] : changes[0] + 2]
    return float(start), float(stop)
