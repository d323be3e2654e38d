"""Streamed passes over the components. Each worker of a cluster takes a run of batches."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import iadd
from typing import Any, Self, TypeVar

import numpy as np
from scipy.linalg import get_blas_funcs

from bayesgp.inference.bayesc_svd.batches import Batch
from bayesgp.linalg.markers import Markers
from bayesgp.linalg.products import mirror_lower
from bayesgp.runtime.arrays import Floats, Ints
from bayesgp.runtime.messages import progress
from bayesgp.runtime.tasks import map_tasks, worker_count

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Components:
    """The marker matrix that the kernel fits: Z itself, or its truncation TV'."""

    markers: Markers
    batches: Sequence[Batch]
    dtype: np.dtype[Any]

    def take(self, rows: Ints) -> Self:
        return replace(self, markers=self.markers.take(rows))

    def gram(self, weights: Floats | None = None) -> Floats:
        """Z diag(weights) Z', in column-major order."""
        return mirror_lower(
            reduce(iadd, self._over_workers(partial(Components._gram, weights=weights)))
        )

    def map(self, function: Callable[[Batch, Floats], Floats]) -> Floats:
        """Stack `function(batch, T)`, which gives one row for each marker and may change T."""
        return np.concatenate(list(self._over_workers(partial(Components._map, function=function))))

    def relate(self, weights: Floats, values: Floats) -> Floats:
        """Z diag(w) Z' @ v for each pair of columns w and v, in single precision."""
        work = partial(Components._relate, weights=weights, values=values.astype(np.float32))
        return reduce(iadd, self._over_workers(work))

    def predict(self, weights: Floats, duals: Floats) -> tuple[Floats, Floats]:
        """Marker effects `weights * (Z' @ duals)`, and their sums over the whole markers."""
        work = partial(Components._predict, weights=weights, duals=duals)
        effects, values = zip(*self._over_workers(work), strict=True)
        return np.concatenate(effects), reduce(iadd, values)

    def _over_workers(self, work: Callable[["Components"], Result]) -> Iterator[Result]:
        runs = np.array_split(np.arange(len(self.batches)), min(worker_count(), len(self.batches)))
        return map_tasks(
            work, [replace(self, batches=self.batches[r[0] : r[-1] + 1]) for r in runs]
        )

    def _opened(self, description: str) -> Iterator[Batch]:
        with progress(description, sum(map(len, self.batches))) as advance:
            for batch in self.batches:
                yield batch.opened()
                advance(len(batch))

    def _gram(self, weights: Floats | None) -> Floats:
        total: Floats = np.zeros((self.markers.shape[0],) * 2, self.dtype, order="F")
        syrk = get_blas_funcs("syrk", [total])
        for batch in self._opened("Relationships from markers"):
            piece = batch.components(self.markers, self.dtype, weights)
            total = syrk(1.0, piece, beta=1.0, c=total, lower=True, overwrite_c=True)
        return total

    def _map(self, function: Callable[[Batch, Floats], Floats]) -> Floats:
        batches = self._opened("Evidence for each marker")
        return np.concatenate(
            [function(b, b.components(self.markers, self.dtype)) for b in batches]
        )

    def _relate(self, weights: Floats, values: Floats) -> Floats:
        total = np.zeros_like(values)
        for batch in map(Batch.opened, self.batches):
            for span, block, truncate in batch.blocks(self.markers, np.float32):
                effects = truncate(weights[span] * truncate(block.T @ values))
                total += block @ effects.astype(np.float32, copy=False)
        return total

    def _predict(self, weights: Floats, duals: Floats) -> tuple[Floats, Floats]:
        effects, values, duals = [], np.zeros(duals.shape), duals.astype(self.dtype)
        for batch in self._opened("Marker effects"):
            for span, block, truncate in batch.blocks(self.markers, self.dtype):
                effects.append(weights[span] * truncate(block.T @ duals))
                values += block @ effects[-1].astype(self.dtype)
        return np.concatenate(effects), values
