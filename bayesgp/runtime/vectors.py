"""Innermost loops as portable LLVM vector code, where the compiler keeps no sums in registers.

They are inlined into compiled loops, whose cache on disk does not notice a change to this file.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from bayesgp.runtime.arrays import Array

_FAST = "reassoc", "contract"
_CACHE_LINE = 64


@register_jitable
def aligned_zeros(size: int, dtype: Any) -> Array:
    """They start on a cache line, so that no vector lies across two. That saves a fifth."""
    space: Array = np.zeros(size + _CACHE_LINE, dtype)
    start = -np.int64(space.ctypes.data) % _CACHE_LINE // space.itemsize
    return space[start : start + size]


class VectorCode:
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


def vector_code(lanes: int = 0) -> Callable[[Callable[..., None]], Any]:
    """Make `f(arrays, indices)` of `emit(code, *indices)`, which names arrays by their place.

    Without `lanes`, a vector has as many of the first array's numbers as the processor takes.
    """

    def decorate(emit: Callable[..., None]) -> Any:
        def generate(context: Any, build: Any, signature: Any, arguments: Any) -> None:
            arrays, indices = (cgutils.unpack_tuple(build, values) for values in arguments)
            emit(VectorCode(context, build, signature.args[0], arrays, lanes), *indices)

        return intrinsic(lambda _, arrays, indices: (numba.void(arrays, indices), generate))

    return decorate
