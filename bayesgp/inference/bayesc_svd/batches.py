"""The markers as components: Z ≈ TV', with V block diagonal over segments and T = ZV."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import zip_longest
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from bayesgp.linalg.markers import Markers
from bayesgp.linalg.mixed.system import consecutive
from bayesgp.runtime.arrays import Floats
from bayesgp.runtime.threads import map_threads

# Enough markers for their components to make wide, and so efficient, matrix products.
BATCH_MARKERS = 16_384


@dataclass(frozen=True, eq=False)
class Batch:
    """Consecutive segments. Without `source`, each marker is a component of its own.

    Attributes:
        source: Reads the segments' matrices V, which are not held between passes.
    """

    segments: Sequence[slice]
    source: Callable[[], list[Floats]] | None = None

    @property
    def span(self) -> slice:
        return slice(self.segments[0].start, self.segments[-1].stop)

    def __len__(self) -> int:
        return self.span.stop - self.span.start

    def opened(self) -> Self:
        """A copy that keeps its loadings, once they are read, for as long as it lives."""
        return replace(self)

    @cached_property
    def loadings(self) -> list[Floats]:
        return self.source() if self.source else []

    @cached_property
    def columns(self) -> list[slice]:
        """Each segment's place among the components."""
        return consecutive([loading.shape[1] for loading in self.loadings])

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker on another machine cannot read this one's temporary file.
        source = partial(list.copy, self.source()) if self.source else None
        return type(self), (self.segments, source)

    def components(
        self, markers: Markers, dtype: DTypeLike, weights: Floats | None = None
    ) -> Floats:
        """T. With weights D for all markers, a matrix whose outer product is TV'DVT' instead."""
        if self.source is None:
            block = markers.block(self.span, dtype)
            if weights is not None:
                block *= np.sqrt(weights[self.span]).astype(dtype)
            return block
        transposed = np.empty((self.columns[-1].stop, markers.shape[0]), dtype)

        def fill(index: int) -> None:
            segment, loading = self.segments[index], self.loadings[index]
            if weights is not None:
                triangle = np.linalg.qr(np.sqrt(weights[segment, None]) * loading, "r")
                loading = loading @ np.transpose(triangle)
            rows = transposed[self.columns[index]]
            np.matmul(loading.T.astype(dtype), markers.block(segment, dtype).T, out=rows)

        map_threads(fill, range(len(self.segments)))
        return transposed.T

    def expand(self, values: Floats) -> Floats:
        """V @ values."""
        if self.source is None:
            return values
        pairs = zip(self.loadings, self.columns, strict=True)
        return np.concatenate([loading @ values[columns] for loading, columns in pairs])

    def blocks(
        self, markers: Markers, dtype: DTypeLike
    ) -> Iterator[tuple[slice, Floats, Callable[[Floats], Floats]]]:
        """Each segment, its Z, and the product with VV' that turns one with Z into one with TV'."""
        for segment, loading in zip_longest(self.segments, self.loadings):
            yield segment, markers.block(segment, dtype), partial(_truncate, loading)

    def squares(self, mapped: Floats) -> Floats:
        """Each marker's sum of squares in A @ TV', from A @ T."""
        if self.source is None:
            return np.einsum("ij,ij->j", mapped, mapped)
        return self.diagonal(lambda columns: mapped[:, columns].T @ mapped[:, columns])

    def diagonal(self, middle: Callable[[slice], Floats]) -> Floats:
        """The diagonal of VMV', where `middle` gives the block of M at a segment's columns."""
        pairs = zip(self.loadings, self.columns, strict=True)
        return np.concatenate([np.einsum("ij,ij->i", v @ middle(own), v) for v, own in pairs])


def _truncate(loading: Floats | None, values: Floats) -> Floats:
    return values if loading is None else loading @ (loading.T @ values)


def grouped(segments: Sequence[slice]) -> Iterator[range]:
    """The positions of the segments of each batch."""
    first = 0
    for index, segment in enumerate(segments):
        if index > first and segment.stop - segments[first].start > BATCH_MARKERS:
            yield range(first, index)
            first = index
    yield range(first, len(segments))


def leading_loadings(markers: Markers, share: float, dtype: DTypeLike, segment: slice) -> Floats:
    """The fewest right singular vectors of a segment that hold `share` of its variance."""
    block = markers.block(segment, dtype)
    is_wide = block.shape[1] > block.shape[0]
    values, vectors = np.linalg.eigh(block @ block.T if is_wide else block.T @ block)
    values, vectors = values[::-1].astype(float), vectors[:, ::-1]
    values = values[values > np.sqrt(len(values)) * np.finfo(block.dtype).eps * values[0]]
    if not len(values):
        return np.eye(block.shape[1], 1, dtype=dtype)
    count = min(int(np.searchsorted(np.cumsum(values), share * values.sum())) + 1, len(values))
    leading = np.ascontiguousarray(vectors[:, :count])
    return block.T @ leading / np.sqrt(values[:count]).astype(dtype) if is_wide else leading
