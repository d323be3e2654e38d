"""What a sweep approaches: the step δ in the effects β of the columns Z that solves

    (Z'MZ + Σ⁻¹ ⊗ I) δ = Z'residual - pull, with pull = βΣ⁻¹

Here M = W - WQQ'W for each trait alone. The records of a level enter only through their sums, so
each level is one row, and repeated records are used in full at no cost.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bayesgp.inference.gauss_seidel import loops
from bayesgp.inference.gauss_seidel.columns import PackedMarkers, aligned
from bayesgp.runtime.arrays import Floats, Ints
from bayesgp.runtime.threads import map_threads, thread_count

TILE = 32
"""Rows are skipped in multiples of this: a whole number of vector steps."""

_SHORTEST_GAP = 4  # in tiles; skipping fewer costs more than it saves
_STRIP = loops.STRIP // TILE

Step = tuple[Floats, Floats]
"""δ as columns x traits, and Zδ as traits x rows, at least where the weight is not 0."""


class Equations(NamedTuple):
    """Z'MZ.

    Attributes:
        weights: Traits x rows: the diagonal of W.
        runs: Lines of (trait, first row, end row) that cover every positive weight.
        diagonal: Columns x traits: z'Mz.
        overlap: Columns x fixed effects: z'WQ.
        owner: The trait of each fixed effect.
    """

    weights: Floats
    runs: Ints
    diagonal: Floats
    overlap: Floats
    owner: Ints

    def scaled(self, precision: Floats) -> "Equations":
        """With each trait's weights multiplied by its residual precision."""
        weights, runs, diagonal, overlap, owner = self
        weights = aligned(weights.shape, weights.dtype, weights * precision[:, None])
        overlap = overlap * np.sqrt(precision[owner]).astype(overlap.dtype)
        return Equations(weights, runs, diagonal * precision, overlap, owner)


class Groups(NamedTuple):
    """The columns in a random order, and `loops.cross_products` of each `loops.GROUP` of them.

    Each trait's products are to be multiplied by its `scale`.
    """

    members: Ints
    cross: Floats
    scale: Floats

    @classmethod
    def of(cls, columns: PackedMarkers, equations: Equations, rng: Generator) -> "Groups":
        members, (weights, runs, *_) = rng.permutation(len(columns.calls)), equations
        size, n_traits = loops.GROUP, len(weights)
        cross = np.zeros((-(-len(members) // size), size, n_traits, size), weights.dtype)

        def fill(part: Ints) -> None:
            shapes = (size, loops.STRIP), (n_traits, size, size, loops.LANES)
            space = tuple(aligned(shape, weights.dtype) for shape in shapes)
            given = tuple(columns), weights, runs, members[size * part[0] :], space
            loops.cross_products(*given, cross[part[0] : part[-1] + 1])

        map_threads(fill, np.array_split(np.arange(len(cross)), min(thread_count(), len(cross))))
        return cls(members, cross, np.ones(n_traits))

    def along(self, loading: Floats) -> "Groups":
        """For the single trait that is this combination of all."""
        cross = (loading**2 * self.scale).astype(self.cross.dtype) @ self.cross
        return Groups(self.members, cross[:, :, None], np.ones(1))


class Problem(NamedTuple):
    """`residual` is traits x rows of M(y - Zβ), and `precision` is Σ⁻¹."""

    columns: PackedMarkers
    equations: Equations
    residual: Floats
    pull: Floats
    precision: Floats
    groups: Groups | None = None


def canonical_basis(precision: Floats, curvature: Floats) -> tuple[Floats, Floats]:
    """λ and T such that T' diag(curvature) T = I and T' precision T = diag(λ)."""
    scale = 1 / np.sqrt(np.maximum(curvature, 1e-12 * curvature.max()))
    values, vectors = np.linalg.eigh(precision * np.outer(scale, scale))
    return np.maximum(values, np.finfo(float).eps * values[-1]), vectors * scale[:, None]


def find_runs(weights: Floats) -> Ints:
    """List the runs strip by strip, so that a strip of a column stays in cache for all traits."""
    filled = weights.reshape(len(weights), -1, TILE).max(axis=2) > 0
    traits, tiles = np.nonzero(filled)
    is_new = np.diff(traits) | np.diff(tiles // _STRIP) | (np.diff(tiles) > _SHORTEST_GAP)
    first = np.flatnonzero(np.append(1, is_new))
    last = np.append(first[1:], len(tiles)) - 1
    runs = np.column_stack([traits[first], tiles[first] * TILE, (tiles[last] + 1) * TILE])
    return runs[np.argsort(tiles[first] // _STRIP, kind="stable")]
