"""Sweeps of randomised Gauss-Seidel. Each proposes a step in the effects."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator

from bayesgp.inference.gauss_seidel import loops
from bayesgp.inference.gauss_seidel.blocks import block_sweep
from bayesgp.inference.gauss_seidel.columns import aligned
from bayesgp.inference.gauss_seidel.equations import (
    Equations,
    Groups,
    Problem,
    Step,
    canonical_basis,
    find_runs,
)
from bayesgp.runtime.arrays import Floats

_STIFFNESS = 1e3


def plan_sweeps(problem: Problem, sweep: str) -> list[Callable[[Generator], Step]]:
    """Sweeps that can run side by side: one over all traits, and some along leading directions.

    A sweep shrinks the error in a combination of traits by about exp(-1 / (1 + s)), where s is the
    ratio of a column's information from the data to that from the prior. Correlated traits pool
    their information, so s is large for the few leading eigenvectors of Σ. Along one of those the
    equations are a single trait's, so it gets many cheap sweeps of its own.
    """
    n_traits = len(problem.precision)
    shrinkage, basis = canonical_basis(problem.precision, problem.equations.diagonal.mean(axis=0))
    # More single-trait sweeps than this would save no iteration.
    budget = 0 if sweep == "conditional" or n_traits < 3 else min(2 + n_traits // 10, 12)
    wanted = np.where(shrinkage < 0.5, 1 + 1 / shrinkage, 0.0)
    counts = np.round(wanted * budget / max(wanted.sum(), budget, 1)).astype(int)
    leading = np.flatnonzero(counts > 1)
    # The sweep over all traits leaves those directions alone, as if their prior were very tight.
    fenced = np.linalg.inv(basis)[leading]
    rest = problem._replace(precision=problem.precision + _STIFFNESS * fenced.T @ fenced)
    along = [partial(_sweeps_along, problem, basis[:, k], counts[k]) for k in leading]
    return [partial(SWEEPS[sweep], rest), *along]


def marker_sweep(
    problem: Problem, rng: Generator, count: int = 1, conditional: bool = False
) -> Step:
    """Solve for each column's effects on all traits at once (equation 2), or trait by trait."""
    columns, equations, residual, pull, precision, groups = problem
    groups = groups or Groups.of(columns, equations, rng)
    n_traits, dtype, size = len(residual), residual.dtype, loops.GROUP
    step, fitted = np.zeros(pull.shape), aligned(residual.shape, dtype)
    shapes = *[(size, loops.STRIP)] * 2, (n_traits, size), (n_traits, size, loops.LANES)
    edges = np.searchsorted(equations.owner, np.arange(n_traits + 1)).astype(np.uint64)
    loops.visit(
        tuple(columns),
        (*equations[:-1], edges),
        tuple(groups),
        (residual, pull, precision),
        np.concatenate([rng.permutation(len(groups.cross)) for _ in range(count)]),
        conditional,
        (step, fitted, np.zeros(len(equations.owner))),
        (
            *(aligned(shape, dtype) for shape in shapes),
            np.empty(n_traits),
            aligned((n_traits, n_traits, size), float),
        ),
    )
    return step, fitted


def _sweeps_along(problem: Problem, direction: Floats, count: int, rng: Generator) -> Step:
    """A step b ⊗ direction, with b from `count` sweeps."""
    columns, (weights, _, diagonal, overlap, owner), residual, pull, precision, groups = problem
    loading, shape = direction.astype(weights.dtype), (1, weights.shape[1])
    weights = aligned(shape, weights.dtype, loading**2 @ weights)
    diagonal, overlap = diagonal @ direction[:, None] ** 2, overlap * loading[owner]
    single = Problem(
        columns,
        Equations(weights, find_runs(weights), diagonal, overlap, np.zeros_like(owner)),
        aligned(shape, weights.dtype, loading @ residual),
        pull @ direction[:, None],
        np.array([[direction @ precision @ direction]]),
        groups and groups.along(loading),
    )
    step, fitted = marker_sweep(single, rng, count)
    return step * direction, fitted * direction[:, None]


SWEEPS: dict[str, Callable[[Problem, Generator], Step]] = {
    "marker": marker_sweep,
    "block": block_sweep,
    "conditional": partial(marker_sweep, conditional=True),
}
