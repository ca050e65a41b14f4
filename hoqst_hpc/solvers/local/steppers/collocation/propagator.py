"""The propagator of a small, rough Hamiltonian between levels whose phases are known.

It solves u′ = A(t) e^{iθ_ab t} u on one panel after another, to all orders in A. Each order of each
element obeys Y′ + iθY = g with a constant θ, so a panel may hold any number of periods.

A *cell* is a complex function on one panel: its real parts at the Gauss points, and then its
imaginary parts.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from hoqst_hpc.numerics.compiled import kernel, subroutine
from hoqst_hpc.numerics.lanes import LANES, filled, load, store, total
from hoqst_hpc.solvers.local.steppers.collocation.panels import GAUSS

_CELL = 2 * LANES
_FAST_FROM = 3  # radians per half panel: the points resolve less, and Levin's method needs more
_MOST_ORDERS = 60  # far more than are needed, on panels so short that each gains about a digit
# Each matrix acts on values from the right, so that its rows are what the lanes hold.
_TO_SERIES = GAUSS.to_legendre.T.copy()
_FROM_SERIES = legendre.legvander(GAUSS.nodes, LANES - 1).T.copy()
_INTEGRAL = GAUSS.running_integral.T.copy()
_NODES, _WEIGHTS, _SLOPE = GAUSS.nodes, GAUSS.weights, GAUSS.to_legendre[1].copy()
# Of a level in a panel: its frequency θ, e^{iθ}, and the sum of the areas of its elements.
_THETA, _COS, _SIN, _STRENGTH = range(4)


@subroutine
def _cell(cells: np.ndarray, index: int) -> tuple[Any, Any]:
    return load(cells, index * _CELL), load(cells, index * _CELL + LANES)


@subroutine
def _put(cells: np.ndarray, index: int, value: tuple[Any, Any]) -> None:
    store(cells, index * _CELL, value[0])
    store(cells, index * _CELL + LANES, value[1])


@subroutine
def _times(p: tuple[Any, Any], q: tuple[Any, Any]) -> tuple[Any, Any]:
    return p[0] * q[0] - p[1] * q[1], p[0] * q[1] + p[1] * q[0]


@subroutine
def _over(p: tuple[Any, Any], q: tuple[Any, Any]) -> tuple[Any, Any]:
    """Divide by a function of modulus 1."""
    return p[0] * q[0] + p[1] * q[1], p[1] * q[0] - p[0] * q[1]


@subroutine
def _add(cells: np.ndarray, index: int, value: tuple[Any, Any]) -> None:
    real, imaginary = _cell(cells, index)
    _put(cells, index, (real + value[0], imaginary + value[1]))


@subroutine
def _mapped(matrix: np.ndarray, cells: np.ndarray, index: int) -> tuple[Any, Any]:
    real = imaginary = filled(0.0)
    for j in range(LANES):
        row = load(matrix, j * LANES)
        real = real + row * filled(cells[index, 0, j])
        imaginary = imaginary + row * filled(cells[index, 1, j])
    return real, imaginary


@subroutine
def _area(value: tuple[Any, Any]) -> float:
    """Bound the integral of the modulus."""
    return math.sqrt(2 * total((value[0] * value[0] + value[1] * value[1]) * load(_WEIGHTS, 0)))


@subroutine
def _filon(theta: float, end: complex, wave: tuple[Any, Any], spare: np.ndarray) -> tuple[Any, Any]:
    """Return what stands for the `wave` e^{iθt} in Gauss's rule. Its last value is `end`.

    That is its Legendre series Σ (2m + 1) iᵐ j_m(θ) P_m, as far as the points resolve it.
    """
    if abs(theta) < _FAST_FROM:
        return wave
    inverse, power = 1 / theta, 1 + 0j
    before, bessel = end.real * inverse, end.imag * inverse
    for m in range(LANES):
        term = (2 * m + 1) * bessel
        spare[0, 0, m], spare[0, 1, m] = term * power.real, term * power.imag
        before, bessel, power = bessel, term * inverse - before, power * 1j
    return _mapped(_FROM_SERIES, spare, 0)


@subroutine
def _slow(cells: np.ndarray, index: int, wave: tuple[Any, Any]) -> complex:
    """Replace g by the Y that starts from 0, and return e^{iθt} Y at the end."""
    _put(cells, index, _times(_cell(cells, index), wave))
    (real, imaginary), weights = _cell(cells, index), load(_WEIGHTS, 0)
    _put(cells, index, _over(_mapped(_INTEGRAL, cells, index), wave))
    return complex(total(real * weights), total(imaginary * weights))


@subroutine
def _fast(cells: np.ndarray, index: int, theta: float) -> tuple[complex, complex]:
    """Replace g by the Y that is a polynomial, and return Y at the two ends."""
    _put(cells, index, _mapped(_TO_SERIES, cells, index))
    inverse, same, other = 1 / theta, 0j, 0j  # sums of the higher terms of each parity
    for m in range(LANES - 1, -1, -1):
        real = (cells[index, 1, m] - (2 * m + 1) * other.imag) * inverse
        imaginary = ((2 * m + 1) * other.real - cells[index, 0, m]) * inverse
        cells[index, 0, m], cells[index, 1, m] = real, imaginary
        same, other = other, same + complex(real, imaginary)
    _put(cells, index, _mapped(_FROM_SERIES, cells, index))
    return other - same, other + same


@subroutine
def _apply(
    places: np.ndarray, values: np.ndarray, count: int, source: np.ndarray, out: np.ndarray
) -> None:
    """Add the product of a listed matrix and `source` to `out`. Each row is a run of cells."""
    width = source.shape[1]
    for entry in range(count):
        factor = filled(values[entry].real), filled(values[entry].imag)
        for k in range(width):
            part = _times(factor, _cell(source, places[entry, 1] * width + k))
            _add(out, places[entry, 0] * width + k, part)


@subroutine
def _copy(source: np.ndarray, out: np.ndarray) -> None:
    for k in range(source.size // _CELL):
        _put(out, k, _cell(source, k))


@subroutine
def _interpolated(values: np.ndarray, lagrange: np.ndarray, at: int) -> Any:
    """Return the polynomial with `values` at the step's nodes, from the point `at` on."""
    result = filled(0.0)
    for n in range(len(values)):
        result = result + filled(values[n]) * load(lagrange, n * lagrange.shape[1] + at)
    return result


@subroutine
def _column(
    c: int,
    matrix: np.ndarray,
    links: np.ndarray,
    levels: np.ndarray,
    waves: np.ndarray,
    negligible: float,
    work: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    at_ends: np.ndarray,
) -> bool:
    """Add up the orders of the solution e^{iθt} Y that is 1 on level c, and say if they converged.

    `at_ends` (2, level) gains minus their values at the start, and their values at the end.
    """
    size, (terms, sources, active, is_fed) = len(levels), work
    active[0], count = c, 1
    _put(terms, c, (filled(1.0), filled(0.0)))
    for _ in range(_MOST_ORDERS):
        for k in range(count):
            b = active[k]
            term = _cell(terms, b)
            for link in range(links[b, size]):
                a = links[b, link]
                part = _times(_cell(matrix, b * size + a), term)
                if is_fed[a]:
                    _add(sources, a, part)
                else:
                    _put(sources, a, part)
                    is_fed[a] = True
        count = 0
        for a in range(size):
            if not is_fed[a]:
                continue
            is_fed[a], theta = False, levels[a, _THETA] - levels[c, _THETA]
            if abs(theta) < _FAST_FROM:
                at_ends[1, a] += _slow(sources, a, _over(_cell(waves, a), _cell(waves, c)))
            else:
                (start, stop), end = _fast(sources, a, theta), _end(levels, a, c)
                at_ends[0, a] -= start * end.conjugate()
                at_ends[1, a] += stop * end
            if _area(_cell(sources, a)) * levels[a, _STRENGTH] > negligible:
                _put(terms, a, _cell(sources, a))
                active[count], count = a, count + 1
        if not count:
            return True
    return False


@subroutine
def _end(levels: np.ndarray, a: int, b: int) -> complex:
    """Return e^{iθ_ab}."""
    return complex(levels[a, _COS], levels[a, _SIN]) * complex(levels[b, _COS], -levels[b, _SIN])


@subroutine
def _split_phase(a: int, levels: np.ndarray, waves: np.ndarray, bends: np.ndarray) -> None:
    """Split e^{iφ} into a plane wave and the rest, which replaces φ in `bends`."""
    theta = total(load(bends, a * _CELL) * load(_SLOPE, 0))
    levels[a, _THETA], levels[a, _STRENGTH] = theta, 0
    levels[a, _COS], levels[a, _SIN] = math.cos(theta), math.sin(theta)
    for j in range(LANES):
        bend = bends[a, 0, j] - theta * _NODES[j]
        bends[a, 0, j], bends[a, 1, j] = math.cos(bend), math.sin(bend)
    for j in range(LANES // 2):
        real, imaginary = math.cos(theta * _NODES[j]), math.sin(theta * _NODES[j])
        waves[a, 0, j] = waves[a, 0, LANES - 1 - j] = real
        waves[a, 1, j], waves[a, 1, LANES - 1 - j] = imaginary, -imaginary


@subroutine
def _running(rates: Any, before: float, spare: np.ndarray) -> tuple[Any, float]:
    """Return the integral up to each point and to the panel's end, which starts from `before`."""
    _put(spare, 0, (rates, rates))
    return filled(before) + _mapped(_INTEGRAL, spare, 0)[0], before + total(
        rates * load(_WEIGHTS, 0)
    )


@kernel
def propagate(
    energies: np.ndarray,
    terms: np.ndarray,
    pairs: np.ndarray,
    residual: np.ndarray,
    lagrange: np.ndarray,
    edges: np.ndarray,
    marks: np.ndarray,
    allowed: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Solve for the Hamiltonian Σ r_k V_k on top of `energies` (n, d), over one step.

    Args:
        terms: the V_k (k, n, d, d). Their diagonals count, and their elements between `pairs`.
        residual: the r_k (k, point), on the panels between `edges`.
        lagrange: the polynomials ℓ_j (n, point) of the step's nodes.
        marks: the rising numbers of the edges where the solution is wanted.
        allowed: the error of each column of Q.

    Returns:
        Q (mark, d, d), which is empty if the orders do not converge; χ (mark, d); the integrals
        (n, pair) of each ℓ_j times the elements with their phases; and χ (d, point).
    """
    (nodes, size), panels, rough = energies.shape, len(edges) - 1, len(terms)
    links = np.zeros((size, size + 1), np.int64)  # each level's partners, and last their number
    elements, own = np.empty((len(pairs), rough, 2, nodes)), np.empty((size, rough + 1, nodes))
    for pair in range(len(pairs)):
        for side in range(2):
            b = pairs[pair, side]
            links[b, links[b, size]] = pairs[pair, 1 - side]
            links[b, size] += 1
    for n in range(nodes):
        for a in range(size):
            own[a, rough, n] = energies[n, a] - energies[n, 0]
        for k in range(rough):
            for a in range(size):
                own[a, k, n] = terms[k, n, a, a].real
            for pair in range(len(pairs)):
                value = terms[k, n, pairs[pair, 0], pairs[pair, 1]]
                elements[pair, k, 0, n], elements[pair, k, 1, n] = value.real, value.imag
    mixing, wobbles = (
        np.empty((len(marks), size, size), np.complex128),
        np.empty((len(marks), size)),
    )
    kicks, wobble = np.zeros((nodes, len(pairs)), np.complex128), np.empty((size, panels * LANES))
    sums = np.zeros((len(pairs) * nodes, 2, LANES))
    so_far, levels = np.zeros((size, 2)), np.zeros((size, 4))
    bends, waves = np.empty((size, 2, LANES)), np.empty((size, 2, LANES))
    matrix, spare = np.empty((size * size, 2, LANES)), np.empty((1, 2, LANES))
    work = (
        np.empty_like(bends),
        np.empty_like(bends),
        np.zeros(size, np.int64),
        np.zeros(size, np.int64),
    )
    at_ends, listed = np.zeros((2, size), np.complex128), np.zeros(2, np.int64)
    places, values = np.empty((2, size * size, 2), np.int64), np.empty((2, size**2), np.complex128)
    product = np.zeros((size, (size + LANES - 1) // LANES, 2, LANES))
    solved, trial = np.empty_like(product), np.empty_like(product)
    share, finest, mark = 1 / (panels * size), math.inf, 0
    for a in range(size):
        product[a, a // LANES, 0, a % LANES], finest = 1, min(finest, allowed[a] / panels)
    for panel in range(panels + 1):
        while mark < len(marks) and marks[mark] == panel:
            for a in range(size):
                wobbles[mark, a] = so_far[a, 0]
                for b in range(size):
                    cell = product[a, b // LANES]
                    mixing[mark, a, b] = complex(cell[0, b % LANES], cell[1, b % LANES])
            mark += 1
        if panel == panels:
            break
        at, half = panel * LANES, filled((edges[panel + 1] - edges[panel]) / 2)
        for a in range(size):
            rates = filled(0.0)
            for k in range(rough):
                height = load(residual, k * panels * LANES + at)
                rates = rates + height * _interpolated(own[a, k], lagrange, at)
            added, so_far[a, 0] = _running(half * rates, so_far[a, 0], spare)
            store(wobble, a * panels * LANES + at, added)
            if links[a, size]:
                rates = _interpolated(own[a, rough], lagrange, at)
                phases, so_far[a, 1] = _running(half * rates, so_far[a, 1], spare)
                store(bends, a * _CELL, phases + added)
                _split_phase(a, levels, waves, bends)
        for pair in range(len(pairs)):
            a, b = pairs[pair, 0], pairs[pair, 1]
            real = imaginary = filled(0.0)
            for k in range(rough):
                height = half * load(residual, k * panels * LANES + at)
                real = real + height * _interpolated(elements[pair, k, 0], lagrange, at)
                imaginary = imaginary + height * _interpolated(elements[pair, k, 1], lagrange, at)
            element = _over(_times((real, imaginary), _cell(bends, a)), _cell(bends, b))
            (real, imaginary), minus, area = element, filled(-1.0), _area(element)
            _put(matrix, b * size + a, (imaginary, minus * real))  # A = −iH, by columns
            _put(matrix, a * size + b, (minus * imaginary, minus * real))
            levels[a, _STRENGTH] += area
            levels[b, _STRENGTH] += area
            theta, wave = (
                levels[a, _THETA] - levels[b, _THETA],
                _over(_cell(waves, a), _cell(waves, b)),
            )
            real, imaginary = _times(element, _filon(theta, _end(levels, a, b), wave, spare))
            for n in range(nodes):
                basis = load(lagrange, n * panels * LANES + at)
                _add(sums, pair * nodes + n, (real * basis, imaginary * basis))
        listed[0] = listed[1] = 0
        for c in range(size):
            if not links[c, size]:
                continue
            if not _column(c, matrix, links, levels, waves, 2 * share * allowed[c], work, at_ends):
                return mixing[:0], wobbles, kicks, wobble
            for side in range(2):
                for a in range(size):
                    if at_ends[side, a] != 0:
                        k = listed[side]
                        places[side, k, 0], places[side, k, 1], listed[side] = a, c, k + 1
                        values[side, k], at_ends[side, a] = at_ends[side, a], 0
        # The solution runs from 1 − S to 1 + E. So the panel's propagator is (1 + E)(1 + S + …).
        norm = 0.0
        for k in range(listed[0]):
            norm += values[0, k].real ** 2 + values[0, k].imag ** 2
        norm = left = math.sqrt(norm)
        _copy(product, solved)
        for _ in range(_MOST_ORDERS):
            if not left > finest:
                break
            _copy(product, trial)
            _apply(places[0], values[0], listed[0], solved, trial)
            solved, trial, left = trial, solved, left * norm
        _copy(solved, product)
        _apply(places[1], values[1], listed[1], solved, product)
    for pair in range(len(pairs)):
        for n in range(nodes):
            (real, imaginary), weights = _cell(sums, pair * nodes + n), load(_WEIGHTS, 0)
            kicks[n, pair] = complex(total(real * weights), total(imaginary * weights))
    return mixing, wobbles, kicks, wobble
