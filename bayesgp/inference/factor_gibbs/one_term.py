"""One random effect. Its eigenvectors diagonalise every V, and are the working coordinates."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesgp.inference.factor_gibbs.covariance import Covariance, Line, Selection, make_line
from bayesgp.inference.factor_gibbs.grid import Grid
from bayesgp.inference.factor_gibbs.terms import ScaledTerm
from bayesgp.runtime.arrays import Floats, Ints
from bayesgp.runtime.jit import compiled
from bayesgp.runtime.vectors import VectorCode, aligned_zeros, vector_code

# From this many rows, BLAS repays the time that it takes to rearrange a basis.
_MANY_ROWS = 32
# Fewer are multiplied in tiles of this many rows of both sides, by vectors of these lanes.
_TILE, _LANES = 4, 16


class Bases(NamedTuple):
    """The eigenvectors of groups of records, one group after another.

    Attributes:
        matrices: Flat: in the first row the eigenvectors, and in the second their transposes.
            The rows of each are padded to whole vectors.
        total: The number of all records.
    """

    sizes: Ints
    records: Ints
    matrices: Floats
    total: int


class Stack(Covariance):
    """Groups of records, each in its own eigenbasis. One compiled loop serves them all.

    Group g has the next `rows[g]` rows. Working coordinates are padded with zeros to one width.
    """

    def __init__(self, groups: Sequence["OneTerm"], rows: Sequence[int]) -> None:
        first, levels = groups[0], len(groups[0].grid.proportions)
        super().__init__(first.grid, first.terms, first.codes)
        sizes, records, matrices, _ = zip(*(group.bases for group in groups), strict=True)
        joined = aligned_zeros(sum(x.size for x in matrices), np.float32).reshape(2, -1)
        np.concatenate(matrices, axis=1, out=joined)
        self.bases: Bases = Bases(np.hstack(sizes), np.hstack(records), joined, len(self.codes[0]))
        self.size = np.repeat(self.bases.sizes, rows)
        self._starts = np.append(0, np.cumsum(rows))
        self._offset: int | Ints = np.repeat(levels * np.arange(len(groups)), rows)
        self.line: Line = first.line._replace(
            precision=np.vstack(list(pad([group.line.precision for group in groups]))),
            log_determinant=np.concatenate([group.line.log_determinant for group in groups]),
        )

    def enter(self, values: Floats) -> Floats:
        rows = np.ascontiguousarray(values)
        return change_basis(self.bases, rows, self.group_starts(len(rows)), False, True)

    def leave(self, working: Floats) -> Floats:
        rows = np.ascontiguousarray(working)
        return change_basis(self.bases, rows, self.group_starts(len(rows)), False, False)

    def enter_design(self, regressors: Floats) -> Floats:
        rows, groups = np.ascontiguousarray(regressors), len(self.bases.sizes)
        working = change_basis(self.bases, rows, len(rows) * np.arange(groups + 1), True, True)
        return working.reshape(groups, len(rows), -1)

    def group_starts(self, rows: int) -> Ints:
        return self._starts

    def diagonalise(self, line: Line, working: Floats) -> Floats:
        return working

    def spans(self, lines: Ints) -> Iterator[tuple[Line, Selection]]:
        yield self.line, slice(None)

    def solve(self, working: Floats, point: Ints) -> Floats:
        return self.leave(working * self.line.precision[point + self._offset])

    def draw_noise(
        self, residual: Floats, point: Ints, sd: Floats, rng: np.random.Generator
    ) -> Floats:
        share = self.grid.proportions[point, -1:]
        shrinkage = share * self.line.precision[point + self._offset]
        noise_sd = sd[:, None] * np.sqrt(share * np.maximum(1 - shrinkage, 0.0))
        return self.leave(shrinkage * residual + noise_sd * rng.standard_normal(noise_sd.shape))


class OneTerm(Stack):
    """One group of records, with any number of rows."""

    def __init__(self, grid: Grid, term: ScaledTerm, codes: Ints, records: Ints) -> None:
        Covariance.__init__(self, grid, [term], [codes])
        values, vectors = term.spectrum_among(codes[records])
        self.records, self.size = records, len(records)
        self.line, self._offset = make_line(grid, 0, values - 1, vectors), 0
        size = len(records)
        matrices = aligned_zeros(2 * size * (size + -size % _LANES), np.float32).reshape(2, -1)
        for matrix, own in zip(matrices, (vectors, vectors.T), strict=True):
            matrix.reshape(size, -1)[:, :size] = own
        self.bases = Bases(np.array([len(records)]), np.array(records), matrices, len(codes))

    def enter_exactly(self, values: Floats) -> Floats:
        return values.take(self.records, axis=1) @ self.line.basis

    def group_starts(self, rows: int) -> Ints:
        return np.array([0, rows])


def pad(matrices: Sequence[Floats]) -> Floats:
    """Stack matrices of equal height, with zeros to the right of the narrower ones."""
    width = max(matrix.shape[1] for matrix in matrices)
    return np.stack([np.pad(x, ((0, 0), (0, width - x.shape[1]))) for x in matrices])


@compiled
def change_basis(bases: Bases, rows: Floats, starts: Ints, shared: bool, entering: bool) -> Floats:
    """From all records to each group's eigenbasis if `entering`, or else back.

    If `shared`, the groups have the same rows by record, and on the way back they are summed.
    """
    height = starts[1] if shared and not entering else starts[-1]
    out = np.zeros((height, bases.sizes.max() if entering else bases.total))
    records, matrices = bases.records, bases.matrices[int(not entering)]
    for group, size in enumerate(bases.sizes):
        first, width = starts[group], size + -size % _LANES
        basis = matrices[: size * width].reshape(size, width)
        count, by_record = starts[group + 1] - first, 0 if shared else first
        tiled = count + -count % _TILE
        own = np.zeros((tiled, width if count < _MANY_ROWS else size), np.float32)
        rotated = aligned_zeros(tiled * width, np.float32).reshape(tiled, width)
        for row in range(count):
            source = rows[(by_record if entering else first) + row]
            for entry in range(size):
                own[row, entry] = source[records[entry] if entering else entry]
        if count < _MANY_ROWS:
            for inner in range(0, size, _TILE):
                for top in range(0, count, _TILE):
                    _add_tile((own, basis, rotated), (top, inner, size - 1, width))
        else:
            np.dot(own, basis, rotated)
        for row in range(count):
            target = out[(first if entering else by_record) + row]
            for entry in range(size):
                target[entry if entering else records[entry]] += rotated[row, entry]
        records, matrices = records[size:], matrices[size * width :]
    return out


@vector_code(_LANES)
def _add_tile(code: VectorCode, top: Any, inner: Any, last: Any, width: Any) -> None:
    """out += left @ right, for a tile of `left`. Past the `last` row of `right`, that is zero."""
    build, (left, right, out) = code.build, range(3)
    rows, inners = ([build.add(x, x.type(k)) for k in range(_TILE)] for x in (top, inner))
    factors = [[code.repeated(left, row, k) for k in inners] for row in rows]
    held = [build.select(build.icmp_signed("<", k, last), k, last) for k in inners]
    for column in code.loop(0, width, _LANES):
        entries = [code.load(right, k, column) for k in held]
        for row, own in zip(rows, factors, strict=True):
            with code.sums(out, row, column) as add:
                for factor, entry in zip(own, entries, strict=True):
                    add(factor, entry)
