"""The innermost loops of the sweeps.

They are inlined into loops.py, whose cache on disk does not notice a change to this file alone.
"""

from contextlib import ExitStack
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils

from bayesgp.runtime.vectors import VectorCode, vector_code

GROUP = 8
"""The columns that share a pass over the rows. Moving those through the caches takes the time."""

LANES = 16
"""The most numbers in a vector. Byte l of so many holds the rows l, l + LANES and the next two."""

NO_CALL = 3


@vector_code(LANES)
def unpack_bits(code: VectorCode, member: Any, column: Any, first: Any, count: Any) -> None:
    """Write `count` rows of a column to out[member], from those at byte `first` on."""
    build, (out, calls, scaling) = code.build, range(3)
    if code.kinds[calls].dtype != numba.uint8:
        return  # Other calls are never packed, but the branch for it is compiled all the same.
    centre, multiplier = code.repeated(scaling, 0), code.repeated(scaling, 1)
    integers = ir.VectorType(cgutils.int32_t, LANES)
    for row in code.loop(0, count, 4 * LANES):
        place = build.add(first, build.lshr(row, row.type(2)))
        packed = build.zext(code.load(calls, column, place), integers)
        for field in range(4):
            # A call is not shifted down, which would take an instruction of its own.
            mask, unit = integers([NO_CALL << 2 * field] * LANES), [0.25**field] * LANES
            call = build.and_(packed, mask)
            value = build.sitofp(call, centre.type)
            value = code.add_product(build.fneg(centre), value, centre.type(unit))
            is_absent = build.icmp_unsigned("==", call, mask)
            value = build.select(is_absent, centre.type(None), build.fmul(value, multiplier))
            code.store(value, out, member, build.add(row, row.type(field * LANES)))


@vector_code()
def exchange(code: VectorCode, k: Any, start: Any, stop: Any, first: Any) -> None:
    """Take a group's moves in, and multiply the next group, over one run of trait k:

        fitted[k] += moves[k] @ moved
        products[k] += following @ (residual[k] - weights[k] * fitted[k])

    The groups' columns begin at row `first`, and each product is left as a vector to be summed.
    """
    build, (moved, moves, following, products, weights, residual, fitted) = code.build, range(7)
    steps = [code.repeated(moves, k, member) for member in range(GROUP)]
    with ExitStack() as stack:
        sums = [stack.enter_context(code.sums(products, k, member, 0)) for member in range(GROUP)]
        for row in code.loop(start, stop, code.lanes):
            value, place = code.load(fitted, k, row), build.sub(row, first)
            for member, step in enumerate(steps):
                value = code.add_product(value, step, code.load(moved, member, place))
            code.store(value, fitted, k, row)
            known = code.load(residual, k, row), code.load(weights, k, row)
            rest = code.add_product(*known, build.fneg(value))
            for member, add in enumerate(sums):
                add(rest, code.load(following, member, place))


@vector_code()
def cross(code: VectorCode, k: Any, start: Any, stop: Any, first: Any) -> None:
    """products[k, a, b] += (weights[k] * block[a]) @ block[b] for b < a, much as `exchange`."""
    block, products, weights = range(3)
    for member in range(1, GROUP):
        with ExitStack() as stack:
            sums = [
                stack.enter_context(code.sums(products, k, member, b, 0)) for b in range(member)
            ]
            for row in code.loop(start, stop, code.lanes):
                place = code.build.sub(row, first)
                own = code.build.fmul(code.load(weights, k, row), code.load(block, member, place))
                for earlier, add in enumerate(sums):
                    add(own, code.load(block, earlier, place))


@vector_code(GROUP)
def eliminate(code: VectorCode, row: Any, pivot: Any) -> None:
    """factors[row, pivot] -= Σ factors[row, e] * factors[pivot, e] over e < pivot, for a group."""
    with code.sums(0, row, pivot, 0) as add:
        for earlier in code.loop(0, pivot, 1):
            add(code.build.fneg(code.load(0, row, earlier, 0)), code.load(0, pivot, earlier, 0))
