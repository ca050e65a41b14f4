"""The table: energies and matrix elements at one place, each place a job that points can share."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hoqst_hpc.numerics.matrices import dagger
from hoqst_hpc.solvers.common_work import Arrays, CommonJob, results
from hoqst_hpc.solvers.populations.basis import Eigenbasis, eigenbasis, independent
from hoqst_hpc.solvers.populations.operators import OperatorTerms, Place

_FORMAT = 2  # part of every key: raise it when `_tabulate` returns anything else
_COSTLY_ABOVE = 256  # dimension; a smaller spectrum is computed as fast as it is fetched
_WHOLE_UP_TO = 512  # dimension; longer eigenvectors are kept as sketches
_MOST_SENT = 2**22  # elements of whole eigenvectors that go from one process to another
_SKETCH_ROWS = 256  # beyond two for each level: an overlap is off by 1/16 of what left the levels
_SKETCH_DENSITY = 12  # entries for each basis state, so that no two states look alike


class LevelData(NamedTuple):
    """One row of the table. Arrays of the noise have an axis for its groups first."""

    key: str
    energies: np.ndarray
    levels: np.ndarray  # equal numbers within a degenerate level
    whole: int  # the states from here on belong to a level that the cut divides, and are unused
    beyond: np.ndarray  # the next energies that are left out; the last stands for all the rest
    terms: np.ndarray  # ⟨a|M_k|b⟩ for the terms of the Hamiltonian
    strengths: np.ndarray  # Σ_α |⟨a|A_α|b⟩|²
    missing: np.ndarray  # the same, into each of the energies `beyond`
    diagonals: np.ndarray  # ⟨a|A_α|a⟩, for every α
    probes: np.ndarray  # see `_probes`; empty without a degenerate level
    amplitudes: np.ndarray  # ⟨a|A_α|b⟩; empty unless a group keeps them
    jumps: np.ndarray  # ⟨a|L|b⟩ for the Lindblad terms, in single precision
    sketch: np.ndarray  # the eigenvectors, or a random projection of them
    dual: np.ndarray  # the pseudo-inverse of a projection; else empty

    @property
    def cut(self) -> float:
        """The lowest energy that is left out."""
        return float(self.beyond[0])

    def lowest(self, count: int) -> "LevelData":
        """Return the row for fewer levels."""
        whole = min(self.whole, int(np.searchsorted(self.levels, self.levels[count])))
        part = slice(count)
        used = np.arange(count) < whole
        return self._replace(
            key=f"{self.key}-{count}",
            energies=self.energies[part],
            levels=self.levels[part],
            whole=whole,
            beyond=np.append(self.energies[whole : self.whole], self.beyond),
            terms=self.terms[:, part, part],
            strengths=self.strengths[:, part, part] * (used[:, None] & used),
            missing=np.hstack([self.strengths[:, whole : self.whole], self.missing])[..., part],
            diagonals=self.diagonals[:, part],
            probes=self.probes[..., part, part],
            amplitudes=self.amplitudes[:, part, part],
            jumps=self.jumps[:, part, part] * (used[:, None] & used),
            sketch=self.sketch[:, part],
            dual=self.dual[part],
        )


def overlaps_between(
    sketches: np.ndarray, duals: np.ndarray, wholes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return ⟨a|earlier b⟩, and the weight that each earlier state has outside the later levels.

    The arguments are those of many rows, which follow each other along the first axis.
    """
    earlier, later, length = sketches[:-1], sketches[1:], sketches.shape[-2]
    overlaps = (duals[1:] if duals.size else dagger(later)) @ earlier
    overlaps[np.arange(sketches.shape[-1]) >= wholes[1:, ..., None]] = 0
    if not duals.size:
        return overlaps, 1 - (np.abs(overlaps) ** 2).sum(axis=-2)
    rest = (np.abs(earlier - later @ overlaps) ** 2).sum(axis=-2)
    return overlaps, rest * length / (length - wholes[1:, ..., None])


def is_costly(dimension: int) -> bool:
    return dimension > _COSTLY_ABOVE


def level_data(
    places: Sequence[Place], count: int, measured: Sequence[Place] = ()
) -> list[LevelData]:
    """Return the rows. The vectors at the places `measured` are made with them, if they are few."""
    size = sum(place.terms.dimension for place in measured) * count
    early = [p for p in measured if size <= _MOST_SENT and _is_sketched(p.terms, count)]
    jobs = [_job(_tabulate, place, count) for place in places]
    rows: list[Any] = results([_job(_vectors, place, count) for place in early] + jobs)
    return [
        LevelData(job.key, **(row | {"whole": int(row["whole"])}))
        for job, row in zip(jobs, rows[len(early) :], strict=True)
    ]


def eigenvectors(place: Place, row: LevelData) -> np.ndarray:
    """Return the vectors behind a row. Long ones are computed again, and are never rough."""
    if not row.dual.size:
        return row.sketch
    (found,) = results([_job(_vectors, place, len(row.energies))._replace(travels=False)])
    return found["vectors"]


def _job(function: Callable[..., Arrays], place: Place, count: int) -> CommonJob:
    terms, key = place.terms, f"{place.key}-{count}{function.__name__}-{_FORMAT}"
    travels = is_costly(terms.dimension) and terms.eigensolver is None
    arguments = place.coefficients, place.live, count
    return CommonJob(key, function, terms.key, terms, arguments, travels)


def _is_sketched(terms: OperatorTerms, count: int) -> bool:
    return terms.dimension > max(_WHOLE_UP_TO, 2 * count + _SKETCH_ROWS)


def _vectors(
    terms: OperatorTerms, coefficients: np.ndarray, live: tuple[bool, ...], count: int
) -> Arrays:
    basis = eigenbasis(Place(terms, coefficients, live), count)
    return {"vectors": basis.vectors[:, :count].copy()}


def _tabulate(
    terms: OperatorTerms, coefficients: np.ndarray, live: tuple[bool, ...], count: int
) -> Arrays:
    place, is_sketched = Place(terms, coefficients, live), _is_sketched(terms, count)
    basis = eigenbasis(place, count, is_sketched and terms.is_rough)
    used = np.arange(count) < basis.whole
    amplitudes = basis.amplitudes[:, :count, :count] * (used[:, None] & used)
    parts = independent(terms, amplitudes)
    strengths = np.reshape([(np.abs(a) ** 2).sum(axis=0) for a in parts], (-1, count, count))
    diagonals = np.concatenate([np.zeros((0, count)), *(part.diagonal(0, 1, 2) for part in parts)])
    keeps_amplitudes = any(group.keeps_amplitudes for group in terms.groups)
    sketch, dual = basis.vectors[:, :count].copy(), np.zeros((0, 0))
    if is_sketched:
        sketch = _projection(terms.dimension, 2 * count + _SKETCH_ROWS) @ sketch
        dual = np.linalg.solve(dagger(sketch) @ sketch, dagger(sketch))
        sketch, dual = _single(sketch), _single(dual)
    first_jump = min(
        (g.first for g in terms.groups if not g.is_hermitian), default=len(terms.matrices)
    )
    return {
        "energies": basis.energies[:count],
        "levels": basis.levels,
        "whole": np.array(basis.whole),
        "beyond": basis.energies[basis.whole :],
        "terms": basis.terms[:, :count, :count].copy(),
        "strengths": strengths,
        "missing": _missing(place, basis, count),
        "diagonals": diagonals,
        "probes": _probes(parts, basis.levels),
        "amplitudes": amplitudes if keeps_amplitudes else np.zeros((0, count, count)),
        "jumps": _single(amplitudes[first_jump - 1 :]),
        "sketch": sketch,
        "dual": dual,
    }


def _single(array: np.ndarray) -> np.ndarray:
    return array.astype("c8" if np.iscomplexobj(array) else "f4")


def _missing(place: Place, basis: Eigenbasis, count: int) -> np.ndarray:
    """Return the strengths that lead out; the last is from Σ_a |⟨a|A|b⟩|² = ⟨b|A†A|b⟩."""
    terms = place.terms
    missing = np.zeros((len(terms.groups), len(basis.energies) - basis.whole, count))
    if basis.whole == terms.dimension:
        return missing
    vectors = basis.vectors[:, :count]
    ends = np.cumsum([len(matrices) for matrices in terms.matrices])
    factors = np.abs(place.coefficients[ends[:-1]]) ** 2  # of each noise operator's first term
    for rows, group in zip(missing, terms.groups, strict=True):
        own = slice(group.first - 1, group.stop - 1)
        members, amplitudes = basis.noise[own], basis.amplitudes[own, :, :count]
        squares = terms.squares[own]
        if group.mixing is not None and not group.keeps_amplitudes:
            members = [sum(map(operator.mul, mix, members)) for mix in group.mixing]
            amplitudes, squares = np.tensordot(group.mixing, amplitudes, 1), [None] * len(members)
        diagonal, norms = np.zeros(len(vectors)), np.zeros(count)
        for matrix, square, factor in zip(members, squares, factors[own], strict=True):
            if square is None:
                norms += (np.abs(matrix @ vectors) ** 2).sum(axis=0)
            else:
                diagonal += factor * square
        norms += diagonal @ np.abs(vectors) ** 2
        strengths = (np.abs(amplitudes) ** 2).sum(axis=0)
        rest = norms - strengths.sum(axis=0)
        rows[:-1], rows[-1] = strengths[basis.whole :], np.where(rest > 1e-13 * norms, rest, 0)
    return missing


def _probes(parts: Sequence[np.ndarray], levels: np.ndarray) -> np.ndarray:
    """Return the strengths with which the noise builds a random coherence R within each level.

    Element [a, b] of the first times γ(E_b − E_a) p_b adds to tr(R ρ) in the level of a, and that
    of the second takes from it in the level of b.
    """
    count = len(levels)
    if levels[-1] == count - 1 or not parts:
        return np.zeros((0, 2, count, count))
    turns = np.random.default_rng(0).random((count, count))
    is_complex = any(np.iscomplexobj(part) for part in parts)
    probe = np.exp(2j * np.pi * turns) if is_complex else np.sign(turns - 0.5)
    probe = np.triu(probe * (levels[:, None] == levels), 1)
    probe = probe + dagger(probe)
    return np.array(
        [
            [np.einsum("kab,kab->ab", a.conj(), side).real for side in (probe @ a, a @ probe)]
            for a in parts
        ]
    )


@functools.lru_cache(2)
def _projection(dimension: int, rows: int) -> sparse.csc_array:
    """Return a sparse matrix of random signs, which nearly keeps the angles in any small span."""
    random = np.random.default_rng(0)
    shape, band = (dimension, _SKETCH_DENSITY), rows // _SKETCH_DENSITY
    places = random.integers(band, size=shape) + band * np.arange(_SKETCH_DENSITY)
    signs = random.choice([-1.0, 1.0], shape) / np.sqrt(_SKETCH_DENSITY)
    starts = _SKETCH_DENSITY * np.arange(dimension + 1)
    return sparse.csc_array((signs.ravel(), places.ravel(), starts), (rows, dimension))
