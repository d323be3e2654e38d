"""Alternate steps in the effects with updates of the variances, until both settle."""

from collections.abc import Callable, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bayesgp.inference.gauss_seidel.effects import TermEffects
from bayesgp.inference.gauss_seidel.equations import Step
from bayesgp.inference.gauss_seidel.options import Settings
from bayesgp.inference.gauss_seidel.path import VariancePath
from bayesgp.inference.gauss_seidel.records import Absorption, Records
from bayesgp.inference.gauss_seidel.variances import residual_forms, term_forms
from bayesgp.runtime.arrays import Floats
from bayesgp.runtime.threads import map_threads


class Direction(NamedTuple):
    """A change in the effects of some terms, by their position, and in the cells' fitted values."""

    effects: dict[int, Floats]
    fitted: Floats


def iterate(
    records: Records,
    y: Floats,
    terms: Sequence[TermEffects],
    path: VariancePath,
    settings: Settings,
    rng: Generator,
    advance: Callable[[], None] = lambda: None,
) -> Floats:
    """Solve for the terms' `values`. Each row of the result is their change, and the variances'.

    The terms propose their steps side by side, as if the others stood still and the residuals were
    independent. The combination of these and the last step that best solves the whole equations
    is taken, much as in conjugate gradients.
    """
    rest, last, changes = y.copy(), list[Direction](), []
    sizes = [term.diagonal.mean() for term in terms]
    for term in terms:
        term.values = np.zeros_like(term.values)
    for _ in range(settings.max_iterations):
        *covariances, residual = (covariance.matrix for covariance in path.ahead)
        precisions, absorb = list(map(np.linalg.inv, covariances)), Absorption(records, residual)
        weighted = absorb(rest)
        pulls = [term.values @ inverse for term, inverse in zip(terms, precisions, strict=True)]
        proposed = _propose(terms, weighted, pulls, precisions, absorb.precision, settings, rng)
        step = _best_combination([*proposed, *last], absorb, weighted, pulls, precisions)
        last = [step]
        rest -= step.fitted
        for index, term in enumerate(terms):
            term.values += step.effects[index]

        forms = {}
        for index, estimator in path.estimators.items():
            if index == len(terms):
                forms[index] = residual_forms(records, absorb.residuals(rest), estimator.correlated)
            elif settings.tilde_hat:
                curvature = terms[index].diagonal * absorb.precision + np.diag(precisions[index])
                forms[index] = term_forms(terms[index], 1 / curvature)
            else:
                forms[index] = term_forms(terms[index], None)
        moved = np.dot(sizes, [np.vdot(x, x) for x in step.effects.values()])
        whole = np.dot(sizes, [np.vdot(term.values, term.values) for term in terms])
        changes.append((np.sqrt(moved / max(whole, np.finfo(float).tiny)), path.step(forms)))
        advance()
        if max(changes[-1]) < settings.tolerance:
            break
    return np.array(changes)


def _propose(
    terms: Sequence[TermEffects],
    weighted: Floats,
    pulls: Sequence[Floats],
    precisions: Sequence[Floats],
    residual_precision: Floats,
    settings: Settings,
    rng: Generator,
) -> list[Direction]:
    def run(job: tuple[int, Callable[[Generator], Step], Generator]) -> Direction:
        index, sweep, stream = job
        step, fitted = sweep(stream)
        return Direction({index: step}, terms[index].incidence @ fitted.ravel())

    whole, extra = [], []
    for index, term in enumerate(terms):
        sweeps = term.proposals(weighted, pulls[index], precisions[index], residual_precision)
        first, *others = zip(repeat(index), sweeps, rng.spawn(len(sweeps)))
        whole.append(first)
        extra += others
    if settings.sweep == "block":  # Each of those shares its own work among all threads.
        return [*map(run, whole), *map_threads(run, extra)]
    return map_threads(run, whole + extra)


def _best_combination(
    directions: Sequence[Direction],
    absorb: Absorption,
    weighted: Floats,
    pulls: Sequence[Floats],
    precisions: Sequence[Floats],
) -> Direction:
    """Minimise (y - fitted)'M(y - fitted) + Σ tr(βΣ⁻¹β') over the span of the directions."""

    def equation(own: Direction) -> Floats:
        image = absorb(own.fitted)
        row = np.array([*(image @ other.fitted for other in directions), own.fitted @ weighted])
        for index, step in own.effects.items():
            pull = step @ precisions[index]
            row[:-1] += [
                np.vdot(pull, d.effects[index]) if index in d.effects else 0 for d in directions
            ]
            row[-1] -= np.vdot(step, pulls[index])
        return row

    curvature, gradient = np.hsplit(np.array(map_threads(equation, directions)), [-1])
    scale = np.maximum(np.diag(curvature), np.finfo(float).tiny)[:, None] ** -0.5
    lengths = scale * np.linalg.lstsq(scale * curvature * scale.T, scale * gradient, 1e-8)[0]
    effects = {index: np.zeros_like(pull) for index, pull in enumerate(pulls)}
    fitted = np.zeros_like(weighted)
    for length, direction in zip(lengths[:, 0], directions, strict=True):
        fitted += length * direction.fitted
        for index, step in direction.effects.items():
            effects[index] += length * step
    return Direction(effects, fitted)
