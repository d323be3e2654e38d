"""The compiled loops of the sweeps, on the arrays of `PackedMarkers` and `Equations`."""

import numpy as np

from bayesgp.inference.gauss_seidel import vectors
from bayesgp.inference.gauss_seidel.vectors import GROUP, LANES, NO_CALL
from bayesgp.linalg.markers import MISSING
from bayesgp.runtime.arrays import Array, Floats, Ints
from bayesgp.runtime.jit import compiled, inlined

PACKED = 4 * LANES
"""Rows are padded to a multiple of this."""

STRIP = 256
"""So many rows of two groups are unpacked at a time, and stay in the cache for all traits."""

Columns = tuple[Array, ...]
"""The fields of `PackedMarkers`."""


@compiled
def pack(calls: Array, rows: Ints, packed: Array) -> bool:
    """Write these rows of markers x individuals at two bits each, if all are diploid calls."""
    codes, others = np.empty(len(rows), np.uint8), 0
    for marker in range(len(calls)):
        for row in range(len(rows)):
            codes[row] = calls[marker, np.uint64(rows[row])]
        for row in range(len(rows)):
            others += (codes[row] > 2) & (codes[row] != np.uint8(MISSING))
            codes[row] = min(codes[row], np.uint8(NO_CALL))
        for tile in range(np.uint64(len(rows) // PACKED)):
            for lane in range(LANES):
                byte = 0
                for field in range(4):
                    byte |= codes[np.uint64(PACKED * tile + LANES * field + lane)] << 2 * field
                packed[marker, np.uint64(LANES * tile + lane)] = byte
    return others == 0


@inlined
def _unpack(columns: Columns, chosen: Ints, first: int, out: Floats) -> None:
    """As many rows of these columns as `out` holds, from the `first` on."""
    calls, scaling = columns
    is_packed = calls.dtype == np.dtype(np.uint8)
    count = min(out.shape[1], (4 if is_packed else 1) * calls.shape[1] - first)
    for member in range(len(chosen)):
        column = chosen[member]
        if is_packed:
            vectors.unpack_bits((out, calls, scaling[column]), (member, column, first // 4, count))
            continue
        source, mean, factor = calls[column, first:], scaling[column, 0], scaling[column, 1]
        for row in range(count):
            value = out.dtype.type(source[row])
            out[member, row] = (value - mean) * factor if value > MISSING else out.dtype.type(0)


@compiled
def unpack(columns: Columns, chosen: Ints, first: int, out: Floats) -> None:
    _unpack(columns, chosen, first, out)


@inlined
def _drain(lanes: Floats) -> float:
    """The sum of a vector, which is left zero."""
    total = lanes.dtype.type(0)
    for lane in range(LANES):
        total, lanes[lane] = total + lanes[lane], 0
    return float(total)


@compiled
def cross_products(
    columns: Columns,
    weights: Floats,
    runs: Ints,
    members: Ints,
    space: tuple[Floats, ...],
    cross: Floats,
) -> None:
    """Groups x members x traits x members: a'Wb for each two columns of a group."""
    block, products = space
    for group in range(len(cross)):
        chosen, first = members[GROUP * group : GROUP * (group + 1)], -STRIP
        for run in range(len(runs)):
            trait, start, stop = runs[run, 0], runs[run, 1], runs[run, 2]
            if start >= first + STRIP:
                first = start - start % STRIP
                _unpack(columns, chosen, first, block)
            vectors.cross((block, products, weights), (trait, start, stop, first))
        for trait in range(len(products)):
            for member in range(GROUP):
                for earlier in range(member):
                    cross[group, member, trait, earlier] = _drain(products[trait, member, earlier])


@compiled
def visit(
    columns: Columns,
    equations: tuple[Array, ...],
    groups: tuple[Array, ...],
    problem: tuple[Floats, Floats, Floats],
    order: Ints,
    conditional: bool,
    solution: tuple[Floats, Floats, Floats],
    space: tuple[Floats, ...],
) -> None:
    """Add to each column's `step` what solves its own equations, and keep `fitted` = Z step.

    `fixed` is Q'WZ step. With the cross-products, a column allows for the moves of those before it
    in its group, although the rows have yet to take them in.
    """
    (weights, runs, diagonal, overlap, edges), (members, cross, scale) = equations, groups
    (residual, pull, precision), (step, fitted, fixed) = problem, solution
    moved, following, moves, products, gradient, factors = space
    arrays, chosen = (moved, moves, following, products, weights, residual, fitted), members[:0]
    for turn in range(len(order) + 1):
        group, first = order[turn] if turn < len(order) else len(cross), -STRIP
        before, chosen = chosen, members[GROUP * group : GROUP * (group + 1)]
        for run in range(len(runs)):
            trait, start, stop = runs[run, 0], runs[run, 1], runs[run, 2]
            if start >= first + STRIP:
                first = start - start % STRIP
                _unpack(columns, before, first, moved)
                _unpack(columns, chosen, first, following)
            vectors.exchange(arrays, (trait, start, stop, first))
        moves[:] = 0.0
        if not conditional:
            _factor(precision, diagonal, chosen, factors)
        for member in range(GROUP):
            for trait in range(len(precision)):
                gradient[trait] = _drain(products[trait, member])
            if member >= len(chosen):
                continue
            column = np.uint64(chosen[member])
            for trait in range(len(precision)):
                # Only a single trait is swept more than once, and so has a step already.
                value = pull[column, trait] + precision[trait, trait] * step[column, trait]
                pending = moves.dtype.type(0)
                for earlier in range(GROUP):
                    pending += (
                        cross[np.uint64(group), member, trait, earlier] * moves[trait, earlier]
                    )
                value += scale[trait] * pending
                for effect in range(edges[trait], edges[trait + 1]):
                    value -= overlap[column, effect] * fixed[effect]
                gradient[trait] -= value
            if conditional:
                _solve_in_turn(precision, diagonal[column], gradient)
            else:
                _solve_jointly(factors, member, gradient)
            for trait in range(len(precision)):
                moves[trait, member] = move = gradient[trait]
                step[column, trait] += move
                for effect in range(edges[trait], edges[trait + 1]):
                    fixed[effect] += overlap[column, effect] * move


@compiled
def solve_each(precision: Floats, curvatures: Floats, steps: Floats) -> None:
    """Solve (precision + diag(curvature)) x = step in place, for each row."""
    factors = np.empty((*precision.shape, GROUP))
    rows = np.arange(len(steps))
    for first in range(0, len(steps), GROUP):
        _factor(precision, curvatures, rows[first : first + GROUP], factors)
        for member in range(min(GROUP, len(steps) - first)):
            _solve_jointly(factors, member, steps[first + member])


@inlined
def _solve_in_turn(precision: Floats, curvature: Floats, step: Floats) -> None:
    """Turn a gradient into the full-conditional steps of the paper's Appendix 5."""
    for trait in range(len(step)):
        rest = step[trait]
        for earlier in range(trait):
            rest -= precision[trait, earlier] * step[earlier]
        step[trait] = rest / (precision[trait, trait] + curvature[trait])


@inlined
def _factor(precision: Floats, curvatures: Floats, chosen: Ints, factors: Floats) -> None:
    """Cholesky factors of precision + diag(curvature) along the last axis, with 1 / each pivot.

    At these sizes, a call to LAPACK would cost more than the arithmetic.
    """
    for row in range(len(precision)):
        for pivot in range(row + 1):
            for member in range(GROUP):
                factors[row, pivot, member] = precision[row, pivot]
        for member in range(len(chosen)):
            factors[row, row, member] += curvatures[np.uint64(chosen[member]), row]
    for pivot in range(len(precision)):
        vectors.eliminate((factors,), (pivot, pivot))
        for member in range(GROUP):
            factors[pivot, pivot, member] = 1 / np.sqrt(factors[pivot, pivot, member])
        for row in range(pivot + 1, len(precision)):
            vectors.eliminate((factors,), (row, pivot))
            for member in range(GROUP):
                factors[row, pivot, member] *= factors[pivot, pivot, member]


@inlined
def _solve_jointly(factors: Floats, member: int, step: Floats) -> None:
    for pivot in range(len(step)):
        rest = step[pivot]
        for earlier in range(pivot):
            rest -= factors[pivot, earlier, member] * step[earlier]
        step[pivot] = rest * factors[pivot, pivot, member]
    for back in range(len(step)):
        last = np.uint64(len(step) - 1 - back)
        step[last] = value = step[last] * factors[last, last, member]
        for earlier in range(last):
            step[earlier] -= factors[last, earlier, member] * value


@compiled
def steps_in_turn(gram: Floats, shrinkage: Floats, gradient: Floats) -> Floats:
    """Gauss-Seidel steps, one column after another."""
    steps, taken = np.empty(gradient.shape, gram.dtype), np.empty(len(shrinkage), gram.dtype)
    for column in range(len(steps)):
        taken[:] = 0
        for earlier in range(column):
            link = gram[column, earlier]
            for trait in range(len(taken)):
                taken[trait] += link * steps[earlier, trait]
        for trait in range(len(taken)):
            rest = gradient[column, trait] - taken[trait]
            steps[column, trait] = rest / (gram[column, column] + shrinkage[trait])
    return steps


@compiled
def weighted_squares(values: Floats, weights: Floats) -> float:
    squares = 0.0
    for trait in range(len(values)):
        total = values.dtype.type(0)
        for row in range(values.shape[1]):
            total += weights[trait, row] * values[trait, row] * values[trait, row]
        squares += float(total)
    return squares


@compiled
def advance(
    length: np.floating, change: Floats, weights: Floats, fitted: Floats, residual: Floats
) -> None:
    for trait in range(len(change)):
        for row in range(change.shape[1]):
            move = length * change[trait, row]
            fitted[trait, row] += move
            residual[trait, row] -= move * weights[trait, row]
