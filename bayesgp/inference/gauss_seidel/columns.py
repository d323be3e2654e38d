"""The covariates that a sweep visits in random order: markers, or scaled eigenvectors."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from bayesgp.inference.gauss_seidel import loops
from bayesgp.linalg.markers import Markers, small_blocks
from bayesgp.linalg.mixed.relations import Relation
from bayesgp.linalg.spectrum import Spectrum, decompose
from bayesgp.runtime.arrays import Array, Floats, Ints
from bayesgp.runtime.threads import map_threads
from bayesgp.runtime.vectors import aligned_zeros


class PackedMarkers(NamedTuple):
    """Z' = (calls - centre) * multiplier, with 0 for a missing call. Diploid calls take 2 bits.

    `scaling` has each column's centre and multiplier, in the precision of the sweeps.
    """

    calls: Array
    scaling: Floats

    def take(self, chosen: Ints, out: Floats, first: int = 0) -> Floats:
        """These columns as the first lines of `out`, from their `first` row on."""
        loops.unpack(tuple(self), chosen, first, out)
        return out[: len(chosen)]


def aligned(shape: tuple[int, ...], dtype: DTypeLike, values: Array | float = 0.0) -> Array:
    array = aligned_zeros(math.prod(shape), dtype).reshape(shape)
    array[...] = values
    return array


def bytes_per_call(markers: Markers) -> float:
    """What `marker_columns` needs, judging by the first markers."""
    first = markers.calls.read(slice(0, min(markers.shape[1], 256))).T
    rows = np.resize(markers.rows, loops.PACKED * -(-len(markers.rows) // loops.PACKED))
    is_packed = _pack(first, rows, np.empty((len(first), len(rows) // 4), np.uint8))
    return 0.25 if is_packed else first.itemsize


def marker_columns(markers: Markers, dtype: DTypeLike) -> PackedMarkers:
    """Read the markers into memory. Their number of rows must be a multiple of `loops.PACKED`."""
    n_rows, n_markers = markers.shape
    calls = aligned((n_markers, n_rows // 4), np.uint8)
    spans = small_blocks(markers.calls.shape, slice(0, n_markers))
    if not all(
        map_threads(lambda at: _pack(markers.calls.read(at).T, markers.rows, calls[at]), spans)
    ):
        calls = np.empty((n_markers, n_rows), markers.calls.read(slice(0, 1)).dtype)
        for span in spans:
            calls[span] = markers.calls.read(span).T.take(markers.rows, axis=1)
    return PackedMarkers(calls, np.column_stack([markers.centre, markers.multiplier]).astype(dtype))


def _pack(calls: Array, rows: Ints, packed: Array) -> bool:
    return calls.dtype == np.int8 and loops.pack(calls, rows, packed)


def eigen_columns(
    relation: Relation, rows: Ints, centred: bool, dtype: DTypeLike
) -> tuple[PackedMarkers, Spectrum]:
    """U√Λ, and the UΛU' that is K among the distinct `rows`.

    `centred` removes the mean of the levels, which suits models with an intercept. The columns
    then stay orthogonal once the intercept is absorbed, as exact THGS needs.
    """
    levels, positions = np.unique(rows, return_inverse=True)
    matrix = relation.among(levels)
    size = matrix.diagonal().mean()
    if centred:
        matrix = matrix - matrix.mean(axis=0)
        matrix -= matrix.mean(axis=1, keepdims=True)
    values, vectors = decompose(matrix)
    first = np.searchsorted(values, 1e-10 * max(values[-1], size))
    values, vectors = values[first:], vectors[:, first:]
    calls = np.ascontiguousarray(vectors.T[:, positions], dtype)
    scaling = np.column_stack([np.zeros_like(values), np.sqrt(values)]).astype(dtype)
    return PackedMarkers(calls, scaling), Spectrum(values, vectors)
