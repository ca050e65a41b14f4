"""The compiled loops over single flips.

A state is an index, and flip number f joins it to `index ^ masks[f]`. The last axis of an array
holds the times of one step, which are the lanes of one vector. The rate into a state is
`rates[block, f, state within the block]`, so that a product with W reads memory in one stream.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from hoqst_hpc.numerics.compiled import Indices, Reals, in_place_kernel
from hoqst_hpc.numerics.lanes import blended, lane_of, outside, store
from hoqst_hpc.numerics.lanes import filled_four as filled
from hoqst_hpc.numerics.lanes import load_four as load
from hoqst_hpc.solvers.populations.bit_strings.spectra import Table

NODES = 4
BLOCK = 128  # this many states stay in the first-level cache while every flip adds to them

# Left to itself the compiler calls these, and then passes every array on the stack.
_inlined = register_jitable(forceinline=True, _nrt=False)


@_inlined
def _interval(edges: Reals, value: float) -> int:
    first, count = 0, len(edges) - 1
    while count > 1:
        half = count // 2
        first += half * (edges[first + half] <= value)
        count -= half
    return first


@_inlined
def _cubic(row: Reals, first: int, x: Any, square: Any) -> Any:
    low = filled(row[first]) + filled(row[first + 1]) * x
    return low + (filled(row[first + 2]) + filled(row[first + 3]) * x) * square


@_inlined
def _polynomial(row: Reals, omega: Any) -> Any:
    """Use Estrin's scheme: its products do not wait for each other, as Horner's do."""
    x = (omega - filled(row[16])) * filled(row[17])
    x2 = x * x
    x4 = x2 * x2
    low = _cubic(row, 0, x, x2) + _cubic(row, 4, x, x2) * x4
    high = _cubic(row, 8, x, x2) + _cubic(row, 12, x, x2) * x4
    value = low + high * (x4 * x4)
    return blended(outside(value, -np.inf, 0.0), value, filled(0.0))


@_inlined
def _spectra(table: Table, omega: Any) -> tuple[Any, Any]:
    """Return γ(ω) and γ(−ω) at the frequencies of one flip, which mostly lie in one interval."""
    edges, forward, backward, guide, density = table
    cell = min(max(0, int(lane_of(omega, 1) * density + len(guide) / 2)), len(guide) - 1)
    interval = guide[cell]
    down, up = _polynomial(forward[interval], omega), _polynomial(backward[interval], omega)
    missing = outside(omega, edges[interval], edges[interval + 1])
    for node in range(NODES if missing else 0):
        if missing >> node & 1:
            found = _interval(edges, lane_of(omega, node))
            others = outside(omega, edges[found], edges[found + 1])
            down = blended(others, down, _polynomial(forward[found], omega))
            up = blended(others, up, _polynomial(backward[found], omega))
            missing &= others
    return down, up


@in_place_kernel
def add_flip(
    rates: Reals,
    flip: int,
    mask: int,
    kept: bool,
    strengths: Reals,
    table: Table,
    energies: Reals,
    populations: Reals,
    flow: Reals,
    loss: Reals,
) -> None:
    """Set one flip's rates to strength × γ(E − E′), or add that if they are to be `kept`.

    Add its part of W p to `flow`, and of each state's rate out to `loss`. One row of `strengths`
    may serve all. Each pair's flow is formed first, so that its rounding error moves population and
    loses none.
    """
    flips, within = rates.shape[1], rates.shape[2] * NODES - 1
    varies = int(len(strengths) > 1)
    for here in range(0, energies.size // 2, NODES):
        there = here ^ mask * NODES
        down, up = _spectra(table, load(energies, there) - load(energies, here))
        inward, outward = (
            load(strengths, here * varies) * down,
            load(strengths, there * varies) * up,
        )
        moved = inward * load(populations, there) - outward * load(populations, here)
        for state, gain, entering, leaving in (
            (here, moved, inward, outward),
            (there, filled(0.0) - moved, outward, inward),
        ):
            store(flow, state, load(flow, state) + gain)
            store(loss, state, load(loss, state) + leaving)
            place = (state & ~within) * flips + flip * (within + 1) + (state & within)
            store(rates, place, load(rates, place) + entering if kept else entering)


@in_place_kernel
def largest_sweep(
    mask: int, diagonals: Reals, middle: Reals, radius: Reals, edges: Reals, reach: Reals
) -> float:
    """Return the largest ratio of half the range of a flip's frequency to the reach there."""
    worst = 0.0
    for state in range(len(diagonals)):
        omega = swept = 0.0
        for term in range(len(middle)):
            difference = diagonals[state ^ mask, term] - diagonals[state, term]
            omega += difference * middle[term]
            swept += abs(difference) * radius[term]
        interval = _interval(edges, omega)
        left, right = float(edges[interval]), float(edges[interval + 1])
        allowed = min(
            reach[interval] + abs(omega - left) / 2, reach[interval + 1] + abs(right - omega) / 2
        )
        if left <= omega <= right:
            allowed = min(allowed, (right - left) / 2)
        worst = max(worst, float(swept / allowed))
    return worst


@in_place_kernel
def inflow(rates: Reals, masks: Indices, other: Reals, flow: Reals) -> None:
    """Set the flow into half of the states, which have these `rates`, from the `other` half."""
    block, place = rates.shape[2] * NODES, 0
    for start in range(0, len(flow), block):
        for state in range(start, start + block, NODES):
            store(flow, state, filled(0.0))
        for flip in range(len(masks)):
            mask = masks[flip] * NODES ^ len(flow)
            for state in range(start, start + block, NODES):
                gained = load(rates, place) * load(other, state ^ mask)
                store(flow, state, load(flow, state) + gained)
                place += NODES


@in_place_kernel
def invert_blocks(coupling: Reals, loss: Reals, inverses: Reals) -> None:
    """Invert coupling + diag(loss) for each state. Radau's matrix needs no pivoting."""
    for start in range(0, loss.size, BLOCK * NODES):
        states = range(start, min(start + BLOCK * NODES, loss.size), NODES)
        for state in states:
            for row in range(NODES):
                diagonal = blended(1 << row, load(loss, state), filled(0.0))
                store(inverses, (state + row) * NODES, load(coupling, row * NODES) + diagonal)
        for pivot in range(NODES):  # outside, so that the divisions do not wait for each other
            for state in states:
                own = load(inverses, (state + pivot) * NODES)
                scaled = blended(1 << pivot, filled(1.0), own) * filled(1 / lane_of(own, pivot))
                for place in range(state * NODES, (state + NODES) * NODES, NODES):
                    rest = blended(1 << pivot, filled(0.0), load(inverses, place))
                    store(inverses, place, rest - filled(inverses[place + pivot]) * scaled)
                store(inverses, (state + pivot) * NODES, scaled)


@in_place_kernel
def apply_blocks(blocks: Reals, vectors: Reals, products: Reals, totals: Reals) -> None:
    """Multiply each state's row vector by its block, and add the products to `totals`."""
    total = load(totals, 0)
    for state in range(0, len(vectors), NODES):
        vector, product = load(vectors, state), filled(0.0)
        for row in range(NODES):
            product = product + filled(lane_of(vector, row)) * load(blocks, (state + row) * NODES)
        store(products, state, product)
        total = total + product
    store(totals, 0, total)


@in_place_kernel
def balance(received: Reals, outflow: Reals, totals: Reals, flow: Reals) -> None:
    """Replace `flow` by received − flow + outflow × totals, which numpy broadcasts slowly."""
    for state in range(0, len(flow), NODES):
        imposed = load(outflow, state) * load(totals, 0)
        store(flow, state, load(received, state) - load(flow, state) + imposed)
