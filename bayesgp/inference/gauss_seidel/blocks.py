"""The sweep that takes its columns a block at a time."""

from operator import methodcaller

import numpy as np
from numpy.random import Generator
from scipy import sparse

from bayesgp.inference.gauss_seidel import loops
from bayesgp.inference.gauss_seidel.columns import aligned
from bayesgp.inference.gauss_seidel.equations import Problem, Step, canonical_basis
from bayesgp.runtime.arrays import Floats, Ints
from bayesgp.runtime.threads import map_threads, thread_count

_BLOCK = 256
_FEWEST_SHARED = 2**16  # cells for each thread of a block sweep


def block_sweep(problem: Problem, rng: Generator) -> Step:
    """A sweep for many traits, whose work is matrix products.

    Within a block of columns, each trait's Z'MZ is taken to be a multiple of Z'Z. The canonical
    transformation then separates the traits, and no column needs a Cholesky factor of its own. The
    gradient and the length of each move are exact, so the sweep cannot diverge.
    """
    _, (weights, _, diagonal, overlap, owner), _, pull, precision, _ = problem
    total, dtype = diagonal.sum(axis=0), weights.dtype
    shrinkage, basis = canonical_basis(precision, total)
    step, fixed, length = np.zeros(pull.shape), np.zeros(len(owner)), dtype.type(0)
    owned = sparse.eye_array(len(total), format="csr")[owner]
    tiles = np.arange(0, weights.shape[1], loops.PACKED)
    count = min(thread_count(), len(tiles), -(-weights.size // _FEWEST_SHARED))
    parts = [_Rows(problem, x[0], x[-1] + loops.PACKED) for x in np.array_split(tiles, count)]
    # Blocks that stayed the same would spare their Gram matrices, but need far more sweeps.
    for chosen in np.array_split(rng.permutation(len(step)), -(-len(step) // _BLOCK)):
        shares = map_threads(methodcaller("multiply", length, chosen), parts)
        products, grams = zip(*shares, strict=True)
        gram, shared = sum(grams), overlap[chosen]
        gradient = (sum(products) + (shared * fixed) @ owned - pull[chosen]) @ basis

        # Scaled so that the block's curvature is right in sum, once `basis` has pooled the traits.
        gram *= diagonal[chosen].sum() / total.sum() / (float(np.trace(gram)) or 1.0)
        canonical = loops.steps_in_turn(gram, shrinkage, gradient).astype(float)
        move = canonical @ basis.T

        absorbed = np.einsum("jt,jt->t", shared, move[:, owner])
        curvature = sum(map_threads(methodcaller("try_move", move.T.astype(dtype)), parts))
        curvature += np.vdot(canonical * shrinkage, canonical) - absorbed @ absorbed
        length = dtype.type(np.vdot(canonical, gradient) / curvature if curvature > 0 else 0)
        step[chosen] = length * move
        fixed += length * absorbed
    return step, np.hstack([part.fitted + length * part.change for part in parts])


class _Rows:
    """One thread's share of a block sweep."""

    def __init__(self, problem: Problem, start: int, stop: int) -> None:
        self._columns, self._start = problem.columns, start
        self._weights = problem.equations.weights[:, start:stop].copy()
        self._residual = problem.residual[:, start:stop].copy()
        self.fitted, self.change = np.zeros((2, *self._weights.shape), self._weights.dtype)
        self._space = self._block = aligned((_BLOCK, stop - start), self._weights.dtype)

    def multiply(self, length: np.floating, chosen: Ints) -> tuple[Floats, Floats]:
        """Take this multiple of the last move, and give Z'residual and Z'Z of the next block."""
        if length:
            loops.advance(length, self.change, self._weights, self.fitted, self._residual)
        self._block = self._columns.take(chosen, self._space, self._start)
        return self._block @ self._residual.T, self._block @ self._block.T

    def try_move(self, move: Floats) -> float:
        """The weighted squares of its change in the fitted values."""
        np.matmul(move, self._block, out=self.change)
        return loops.weighted_squares(self.change, self._weights)
