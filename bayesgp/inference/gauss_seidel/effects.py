"""A random term as a regression, u = Zβ with Var(β) = Σ ⊗ I, and the steps that it proposes."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import sparse

from bayesgp.inference.gauss_seidel import loops
from bayesgp.inference.gauss_seidel.columns import aligned, eigen_columns, marker_columns
from bayesgp.inference.gauss_seidel.equations import (
    Equations,
    Groups,
    Problem,
    Step,
    find_runs,
)
from bayesgp.inference.gauss_seidel.options import Settings
from bayesgp.inference.gauss_seidel.records import Records
from bayesgp.inference.gauss_seidel.sweeps import plan_sweeps
from bayesgp.linalg.mixed.relations import Independent, MarkerGram
from bayesgp.linalg.products import matmul, rmatmul
from bayesgp.models.terms import RandomTerm
from bayesgp.runtime.arrays import Bools, Floats, Ints
from bayesgp.runtime.threads import map_threads

_BLOCK_CELLS = 2**20


def effects_of(
    term: RandomTerm, records: Records, centred: bool, settings: Settings, rng: Generator
) -> "TermEffects":
    if isinstance(term.relation, Independent):
        return TermEffects(term, records, records.cells(term.codes), term.relation.size)
    return SweptEffects(term, records, centred, settings, rng)


def swept_markers(term: RandomTerm, settings: Settings) -> MarkerGram | None:
    """The term's relation, if its markers are swept and not its eigenvectors."""
    relation = term.relation
    return relation if isinstance(relation, MarkerGram) and not settings.eigenvectors else None


class TermEffects:
    """Independent levels: Z = I. They are solved all at once, since they share no record.

    Attributes:
        values: Columns x traits: β.
        incidence: From traits x rows, flattened, to the cells.
        right: Columns x traits: Z'y.
        diagonal: Columns x traits: z'(I - QQ')z.
        divisor: The term's covariance is this times Σ.
    """

    divisor = 1.0

    def __init__(self, term: RandomTerm, records: Records, rows: Ints, n_rows: int) -> None:
        """`rows` has the row of each cell."""
        n_traits, n_cells, self._n_rows = len(records.degrees), len(rows), n_rows
        entries = records.roots, records.traits * n_rows + rows, np.arange(n_cells + 1)
        self.incidence = sparse.csr_array(entries, (n_cells, n_traits * n_rows))
        self._transposed = self.incidence.T
        self.term, self._weights = term, self.by_row(records.roots)
        self.right, squares, absorbed = self._sums(records, self._transposed @ records.basis)
        # A column that the fixed effects span leaves only rounding error.
        is_left = squares - absorbed > 256 * np.finfo(squares.dtype).eps * squares
        self.diagonal = np.ascontiguousarray(np.where(is_left, squares - absorbed, 0.0), float)
        self.right = np.where(is_left, self.right, 0.0).astype(float)
        self.values = np.zeros(self.right.shape)

    def _sums(self, records: Records, basis: sparse.sparray) -> tuple[Floats, Floats, Floats]:
        """z'y, z'z and z'QQ'z, from Q summed by row."""
        absorbed = basis.power(2).sum(axis=1).reshape(self._weights.shape)
        return self.by_row(records.y).T, self._weights.T, absorbed.T

    def by_row(self, values: Floats) -> Floats:
        """Traits x rows: sums over the cells."""
        return (self._transposed @ values).reshape(-1, self._n_rows)

    def like_residual(self) -> Bools:
        """The traits in which each independent level has one record at most."""
        counts = (self.incidence != 0).sum(axis=0).reshape(self._weights.shape)
        return (counts.max(axis=1) == 1) & isinstance(self.term.relation, Independent)

    def proposals(
        self, residual: Floats, pull: Floats, precision: Floats, residual_precision: Floats
    ) -> list[Callable[[Generator], Step]]:
        """From M(y - fitted) over the cells, βΣ⁻¹, Σ⁻¹ and each trait's residual precision."""
        step = np.ascontiguousarray(self.by_row(residual).T - pull)
        curvatures = np.ascontiguousarray(self._weights.T * residual_precision)
        loops.solve_each(precision, curvatures, step)
        return [lambda _: (step, step.T)]

    def solution(self, unit: Floats) -> tuple[Floats, Floats | None]:
        """The effects of all levels in the traits' units, and those of the markers if any."""
        return self.values * unit, None


class SweptEffects(TermEffects):
    """Related levels: Z is their markers, or the scaled eigenvectors of their relationships."""

    def __init__(
        self, term: RandomTerm, records: Records, centred: bool, settings: Settings, rng: Generator
    ) -> None:
        relation, codes = term.relation, records.cells(term.codes)
        self._sweep, self._dtype = sweep, dtype = settings.sweep, settings.dtype
        rows, self._spectrum = _arrange_rows(records.traits, codes, relation.size), None
        if gram := swept_markers(term, settings):
            self._columns = marker_columns(gram.markers.take(rows), dtype)
            self.divisor = gram.divisor
        else:
            self._columns, self._spectrum = eigen_columns(relation, rows, centred, dtype)
        self._levels, first = np.unique(rows, return_index=True)
        super().__init__(term, records, first[np.searchsorted(self._levels, codes)], len(rows))
        weights = self._weights.astype(dtype)
        runs = find_runs(weights)
        self._equations = Equations(weights, runs, self.diagonal, self._overlap, records.owner)
        self._groups = None if sweep == "block" else Groups.of(self._columns, self._equations, rng)

    def _sums(self, records: Records, basis: sparse.sparray) -> tuple[Floats, Floats, Floats]:
        (n_traits, n_rows), entries = self._weights.shape, basis.tocoo()
        stacked = np.zeros((n_traits + len(records.owner), n_rows), self._dtype)
        stacked[:n_traits] = self.by_row(records.y)
        stacked[n_traits + entries.col, entries.row % n_rows] = entries.data
        weights = self._weights.astype(self._dtype)

        def sums(chosen: Ints) -> Floats:
            block = self._columns.take(chosen, np.empty((len(chosen), n_rows), self._dtype))
            return np.hstack([block @ stacked.T, np.square(block, out=block) @ weights.T])

        count, width = len(self._columns.calls), max(_BLOCK_CELLS // n_rows, 64)
        table = np.vstack(map_threads(sums, np.array_split(np.arange(count), count // width + 1)))
        self._overlap = table[:, n_traits:-n_traits].copy()
        absorbed = self._overlap**2 @ np.eye(n_traits, dtype=self._dtype)[records.owner]
        return table[:, :n_traits], table[:, -n_traits:], absorbed

    def proposals(
        self, residual: Floats, pull: Floats, precision: Floats, residual_precision: Floats
    ) -> list[Callable[[Generator], Step]]:
        residual = aligned(self._weights.shape, self._dtype, self.by_row(residual))
        equations = self._equations.scaled(residual_precision)
        groups = self._groups and self._groups._replace(scale=np.array(residual_precision))
        problem = Problem(self._columns, equations, residual, pull, precision, groups)
        return plan_sweeps(problem, self._sweep)

    def solution(self, unit: Floats) -> tuple[Floats, Floats | None]:
        relation = self.term.relation
        effects: Floats = self.values * unit
        if self._spectrum is not None:
            coefficients = self._spectrum.vectors @ (
                effects / self._spectrum.values[:, None] ** 0.5
            )
            if not isinstance(relation, MarkerGram):
                padded = np.zeros((relation.size, len(unit)))
                padded[self._levels] = coefficients
                return relation.dot(padded), None
            effects = rmatmul(relation.markers.take(self._levels), coefficients) / relation.divisor
        assert isinstance(relation, MarkerGram)
        return matmul(relation.markers, effects), effects


def _arrange_rows(traits: Ints, codes: Ints, n_levels: int) -> Ints:
    """The levels with a phenotype, in an order that gives each trait long runs, then padding."""
    seen = np.zeros((traits[-1] + 1, n_levels), bool)
    seen[traits, codes] = True
    phenotyped = np.flatnonzero(seen.any(axis=0))
    seen = seen[:, phenotyped]
    # The trait that splits the levels most evenly comes last, as lexsort's primary key.
    rows = phenotyped[np.lexsort(seen[np.argsort(seen.var(axis=1))])]
    return np.pad(rows, (0, -len(rows) % loops.PACKED), "edge")
