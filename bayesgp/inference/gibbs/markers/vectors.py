"""Operations on one marker of two-bit calls, as portable LLVM vector code.

The auto-vectoriser finds none of them. A call is masked but not shifted down, so it appears
4^place times too large, and that factor is taken out elsewhere at no cost. A vector holds two
fields side by side, which is one register with AVX-512, and otherwise two.

These are inlined into loops.py, whose cache on disk does not notice a change to this file alone.
"""

from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayesgp.inference.gibbs.markers.packing import FIELDS, LANES

MOST_TILES = 127
"""Over this many tiles, the 32-bit sums of `dot_tiles` cannot overflow."""

_INT = ir.IntType(32)
_WIDTH = 2 * LANES
_INTS = ir.VectorType(_INT, _WIDTH)
_FLOATS = ir.VectorType(ir.FloatType(), _WIDTH)
_SHORTS = ir.VectorType(ir.IntType(16), 2 * _WIDTH)
_WIDE = ir.VectorType(_INT, 2 * _WIDTH)
_PAIRS = FIELDS // 2
_HALF = _PAIRS // 2
# Adding this to a small float32 leaves the nearest integer in the low bits.
_ROUNDER = 1.5 * 2**23

# Callers leave out the first argument, which numba's own annotations do not allow for.
_intrinsic: Callable[[Any], Callable[..., Any]] = intrinsic


def _every(kind: Any, number: float) -> Any:
    return kind([number] * kind.count)


def _by_place(kind: Any, pair: int, number: Callable[[int], float]) -> Any:
    """For each field of a pair, a number that depends on its place in its byte."""
    return kind([number(2 * pair % 4 + k) for k in (0, 1) for _ in range(kind.count // 2)])


class _Code:
    """Emits loops over tiles. An array is named by its place among the array arguments."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self._build = builder
        self._arrays = [
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, arguments, strict=True)
            if isinstance(kind, types.Array)
        ]

    def tiles(self, start: Any, stop: Any) -> Iterator[Any]:
        with cgutils.for_range(self._build, stop, start=start) as loop:
            yield loop.index

    def _address(self, array: int, kind: Any, tile: Any, per_tile: int, index: int) -> Any:
        start = self._build.bitcast(self._arrays[array].data, kind.as_pointer())
        first = self._build.mul(tile, tile.type(per_tile))
        return self._build.gep(start, [self._build.add(first, tile.type(index))])

    def load(self, array: int, kind: Any, tile: Any, per_tile: int = 1, index: int = 0) -> Any:
        return self._build.load(
            self._address(array, kind, tile, per_tile, index), align=4, typ=kind
        )

    def store(self, value: Any, array: int, tile: Any, per_tile: int, index: int) -> None:
        self._build.store(value, self._address(array, value.type, tile, per_tile, index), align=4)

    def words(self, kind: Any, tile: Any) -> Any:
        """A tile of the first array, once for each field of a pair."""
        once = self.load(0, ir.VectorType(kind.element, kind.count // 2), tile)
        return self.pick(once, [*range(kind.count // 2)] * 2)

    def calls(self, words: Any, pair: int) -> Any:
        shifted = self._build.lshr(words, _every(words.type, 8 * (pair // 2)))
        return self._build.and_(shifted, _by_place(words.type, pair, lambda at: 3 << 2 * at))

    def multiply_add(self, left: Any, right: Any, total: Any) -> Any:
        product = self._build.fmul(left, right, flags=["contract"])
        return self._build.fadd(product, total, flags=["contract"])

    def pick(self, vector: Any, lanes: Any) -> Any:
        lanes = list(lanes)
        return self._build.shuffle_vector(vector, vector, ir.VectorType(_INT, len(lanes))(lanes))

    def broadcast(self, number: Any) -> Any:
        return self.pick(self._build.insert_element(_FLOATS(None), number, _INT(0)), [0] * _WIDTH)


@_intrinsic
def dot_tiles(_: Any, words: Any, first: Any, rounded: Any, start: Any, stop: Any) -> Any:
    """counts @ `rounded` over these tiles, for the marker that begins at tile `first` of `words`.

    With AVX2, three instructions serve 16 calls.
    """

    def emit(context: Any, build: Any, signature: Any, arguments: Any) -> Any:
        code = _Code(context, build, signature, arguments)
        sums = [cgutils.alloca_once_value(build, _INTS(None)) for _ in range(2)]
        for tile in code.tiles(*arguments[3:]):
            halves = code.words(_SHORTS, build.add(arguments[1], tile))
            for pair in range(_HALF):
                sides = code.calls(halves, pair), code.load(1, _SHORTS, tile, _HALF, pair)
                products = build.mul(*(build.sext(side, _WIDE) for side in sides))
                added = build.add(*(code.pick(products, range(k, 2 * _WIDTH, 2)) for k in (0, 1)))
                build.store(build.add(build.load(slot := sums[pair % 2]), added), slot)
        total = _INTS(None)
        for pair, slot in enumerate(sums):
            shifts = _by_place(_INTS, pair, lambda place: 2 * place)
            total = build.add(total, build.ashr(build.load(slot), shifts))
        for step in (8, 4, 2, 1):
            total = build.add(total, code.pick(total, (lane ^ step for lane in range(_WIDTH))))
        return build.extract_element(total, _INT(0))

    return types.int32(words, types.intp, rounded, types.intp, types.intp), emit


@_intrinsic
def round_tiles(_: Any, vector: Any, rounded: Any, count: Any, scale: Any) -> Any:
    """Write `scale * vector` as pairs of 16-bit integers, in the order of the calls in a word."""

    def emit(context: Any, build: Any, signature: Any, arguments: Any) -> Any:
        code = _Code(context, build, signature, arguments)
        scale, rounder = code.broadcast(arguments[3]), _every(_FLOATS, _ROUNDER)
        for tile in code.tiles(None, arguments[2]):
            for pair in range(_HALF):
                values = (code.load(0, _FLOATS, tile, _PAIRS, k) for k in (pair, pair + _HALF))
                low, high = (
                    build.bitcast(code.multiply_add(x, scale, rounder), _INTS) for x in values
                )
                low, high = (
                    build.and_(low, _every(_INTS, 0xFFFF)),
                    build.shl(high, _every(_INTS, 16)),
                )
                code.store(build.or_(low, high), 1, tile, _HALF, pair)
        return context.get_dummy_value()

    return types.none(vector, rounded, types.intp, types.float32), emit


@_intrinsic
def add_tiles(
    _: Any, words: Any, first: Any, count: Any, weights: Any, vector: Any, slope: Any, offset: Any
) -> Any:
    """vector += weights * (slope * counts + offset), for the marker that begins at tile `first`."""

    def emit(context: Any, build: Any, signature: Any, arguments: Any) -> Any:
        code = _Code(context, build, signature, arguments)
        slope, offset = map(code.broadcast, arguments[5:])
        slopes = [build.fmul(slope, _by_place(_FLOATS, k, lambda at: 0.25**at)) for k in (0, 1)]
        for tile in code.tiles(None, arguments[2]):
            words = code.words(_INTS, build.add(arguments[1], tile))
            for pair in range(_PAIRS):
                calls = build.sitofp(code.calls(words, pair), _FLOATS)
                change = code.multiply_add(calls, slopes[pair % 2], offset)
                weight, old = (code.load(array, _FLOATS, tile, _PAIRS, pair) for array in (1, 2))
                code.store(code.multiply_add(change, weight, old), 2, tile, _PAIRS, pair)
        return context.get_dummy_value()

    counts = types.intp, types.intp
    return types.none(words, *counts, weights, vector, types.float32, types.float32), emit
