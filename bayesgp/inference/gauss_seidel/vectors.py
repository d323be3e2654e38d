"""The innermost loops of the sweeps, as portable LLVM vector code.

The compiler will not keep this many sums in registers over so many arrays. These are inlined into
loops.py, whose cache on disk does not notice a change to this file alone.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

GROUP = 8
"""The columns that share a pass over the rows. Moving those through the caches takes the time."""

LANES = 16
"""The most numbers in a vector. Byte l of so many holds the rows l, l + LANES and the next two."""

NO_CALL = 3

_FAST = "reassoc", "contract"


class _Code:
    """Emits arithmetic on vectors, which start at an index of an array."""

    def __init__(self, context: Any, build: Any, kinds: Any, arrays: Any, lanes: int) -> None:
        self.build, self._context, self.kinds = build, context, kinds
        self._arrays = [
            context.make_array(kind)(context, build, array)
            for kind, array in zip(kinds, arrays, strict=True)
        ]
        bits = 512 if "+avx512f" in context.codegen().magic_tuple()[2] else 256
        self.lanes = lanes or bits // kinds[0].dtype.bitwidth

    def _at(self, array: int, index: tuple[Any, ...]) -> Any:
        places = [cgutils.intp_t(x) if isinstance(x, int) else x for x in index]
        view = self.kinds[array], self._arrays[array]
        return cgutils.get_item_pointer(self._context, self.build, *view, places)

    def _vector_at(self, array: int, index: tuple[Any, ...]) -> Any:
        kind = ir.VectorType(self._context.get_value_type(self.kinds[array].dtype), self.lanes)
        return self.build.bitcast(self._at(array, index), kind.as_pointer())

    def load(self, array: int, *index: Any) -> Any:
        return self.build.load(self._vector_at(array, index), align=1)

    def store(self, value: Any, array: int, *index: Any) -> None:
        self.build.store(value, self._vector_at(array, index), align=1)

    def repeated(self, array: int, *index: Any) -> Any:
        value = self.build.load(self._at(array, index))
        empty = ir.VectorType(value.type, self.lanes)(None)
        first = self.build.insert_element(empty, value, cgutils.int32_t(0))
        zeros = ir.VectorType(cgutils.int32_t, self.lanes)(None)
        return self.build.shuffle_vector(first, first, zeros)

    def add_product(self, total: Any, first: Any, second: Any) -> Any:
        return self.build.fadd(total, self.build.fmul(first, second, flags=_FAST), flags=_FAST)

    def loop(self, start: Any, stop: Any, step: int) -> Iterator[Any]:
        start = cgutils.intp_t(start) if isinstance(start, int) else start
        with cgutils.for_range_slice(self.build, start, stop, cgutils.intp_t(step)) as (index, _):
            yield index

    @contextmanager
    def sums(self, array: int, *index: Any) -> Iterator[Callable[[Any, Any], None]]:
        """Gives a function that adds a product to the vector there, which stays in a register."""
        total = cgutils.alloca_once_value(self.build, self.load(array, *index))
        yield lambda a, b: self.build.store(self.add_product(self.build.load(total), a, b), total)
        self.store(self.build.load(total), array, *index)


def _vector_code(lanes: int = 0) -> Callable[[Callable[..., None]], Any]:
    """Make `f(arrays, indices)` of `emit(code, *indices)`, which names arrays by their place.

    Without `lanes`, a vector has as many of the first array's numbers as the processor takes.
    """

    def decorate(emit: Callable[..., None]) -> Any:
        def generate(context: Any, build: Any, signature: Any, arguments: Any) -> None:
            arrays, indices = (cgutils.unpack_tuple(build, values) for values in arguments)
            emit(_Code(context, build, signature.args[0], arrays, lanes), *indices)

        return intrinsic(lambda _, arrays, indices: (numba.void(arrays, indices), generate))

    return decorate


@_vector_code(LANES)
def unpack_bits(code: _Code, member: Any, column: Any, first: Any, count: Any) -> None:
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


@_vector_code()
def exchange(code: _Code, k: Any, start: Any, stop: Any, first: Any) -> None:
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


@_vector_code()
def cross(code: _Code, k: Any, start: Any, stop: Any, first: Any) -> None:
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


@_vector_code(GROUP)
def eliminate(code: _Code, row: Any, pivot: Any) -> None:
    """factors[row, pivot] -= Σ factors[row, e] * factors[pivot, e] over e < pivot, for a group."""
    with code.sums(0, row, pivot, 0) as add:
        for earlier in code.loop(0, pivot, 1):
            add(code.build.fneg(code.load(0, row, earlier, 0)), code.load(0, pivot, earlier, 0))
