"""The compiled full conditionals: of coefficients, of variances and of the factors' scores.

They take their random numbers as arrays, because handing numba a generator costs more than
a small group of traits does.
"""

from contextlib import ExitStack
from typing import Any

import numpy as np
from numba.extending import register_jitable

from bayesgp.runtime.arrays import Floats, Ints
from bayesgp.runtime.jit import compiled, inlined
from bayesgp.runtime.vectors import VectorCode, vector_code

# Keeps a singular information matrix positive definite where a horseshoe scale is enormous.
_JITTER = 1 + 1e-12
# A factor is made in tiles of these rows and columns. At these sizes LAPACK takes twice as long.
_ROWS, _LANES = 4, 8


@vector_code(_LANES)
def _eliminate(code: VectorCode, first: Any, column: Any) -> None:
    """Take the rows above the `first` out of the tile that begins there, at this column."""
    rows = [code.build.add(first, first.type(k)) for k in range(_ROWS)]
    with ExitStack() as stack:
        sums = [stack.enter_context(code.sums(0, row, column)) for row in rows]
        for earlier in code.loop(0, first, 1):
            entries = code.build.fneg(code.load(0, earlier, column))
            for row, add in zip(rows, sums, strict=True):
                add(entries, code.repeated(0, earlier, row))


@vector_code(_LANES)
def _reduce(code: VectorCode, first: Any, row: Any, size: Any) -> None:
    """Take the rows from the `first` on out of a later one, up to the column `size`."""
    for column in code.loop(row, code.build.add(size, size.type(1)), _LANES):
        with code.sums(0, row, column) as add:
            for earlier in code.loop(first, row, 1):
                add(code.build.fneg(code.load(0, earlier, column)), code.repeated(0, earlier, row))


@register_jitable
def _space(size: int) -> Floats:
    """For `_draw_normal`, whose tiles reach past the system."""
    return np.zeros((size + _ROWS, size + 2 * _LANES - size % _LANES))


@inlined
def _draw_normal(
    system: Floats, linear: Floats, prior_sd: Floats, normals: Floats, upper: Floats
) -> None:
    """Replace `linear` by a draw from N(P⁻¹ linear, P⁻¹), where P = system + diag(prior_sd⁻²).

    The work is in units of `prior_sd`, which may therefore be 0 or span hundreds of decades.
    `upper` takes the Cholesky factor, and as one more column the forward solution.
    """
    size = len(linear)
    for row in range(size):
        sd, first = prior_sd[row], np.uint64(row - row % _ROWS)
        for column in range(first, np.uint64(size)):
            upper[row, column] = system[row, column] * (prior_sd[column] * sd)
        upper[row, row] = upper[row, row] * _JITTER + 1.0
        upper[row, size] = linear[row] * sd
    for top in range(0, size, _ROWS):
        for left in range(top, size + 1, _LANES):
            _eliminate((upper,), (top, left))
        for row in range(top, min(top + _ROWS, size)):
            _reduce((upper,), (top, row, size))
            inverse = 1 / np.sqrt(upper[row, row])
            for column in range(np.uint64(row), np.uint64(size + 1)):
                upper[row, column] *= inverse
    for row in range(size - 1, -1, -1):
        total = upper[row, size] + normals[row]
        for column in range(np.uint64(row + 1), np.uint64(size)):
            total -= upper[row, column] * linear[column]
        linear[row] = total / upper[row, row]
    for row in range(size):
        linear[row] *= prior_sd[row]
    upper[size:] = 0.0


@compiled
def draw_coefficients(
    designs: Floats,
    starts: Ints,
    y: Floats,
    precision: Floats,
    level: Ints,
    prior_sd: Floats,
    variance: Floats,
    normals: Floats,
) -> Floats:
    """Regress each row of y on its group's design, at the precision of its level / `variance`.

    The rows of a group that are at the same level share their information matrix.
    """
    (groups, size, width), coefficients = designs.shape, np.empty_like(prior_sd)
    levels, relative_sd, weighted = (
        len(precision) // groups,
        np.empty(size),
        np.empty((size, width)),
    )
    space = _space(size)
    for group in range(groups):
        design, first, stop = designs[group], starts[group], starts[group + 1]
        scaled, used = np.empty((stop - first, width)), np.zeros(levels, np.bool_)
        for row in range(first, stop):
            used[level[row]] = True
            weights, inverse_sd = precision[group * levels + level[row]], variance[row] ** -0.5
            for record in range(width):
                scaled[row - first, record] = y[row, record] * weights[record] * inverse_sd
        np.dot(scaled, design.T, coefficients[first:stop])
        for shared in range(levels):
            if not used[shared]:
                continue
            weights = precision[group * levels + shared]
            for regressor in range(size):
                for record in range(width):
                    weighted[regressor, record] = design[regressor, record] * weights[record]
            information = weighted @ design.T
            for row in range(first, stop):
                if level[row] == shared:
                    sd = np.sqrt(variance[row])
                    for regressor in range(size):
                        relative_sd[regressor] = prior_sd[row, regressor] / sd
                    _draw_normal(information, coefficients[row], relative_sd, normals[row], space)
                    for regressor in range(size):
                        coefficients[row, regressor] *= sd
    return coefficients


@compiled
def residuals(designs: Floats, starts: Ints, y: Floats, coefficients: Floats) -> Floats:
    """Each row of y, less its coefficients times its group's design."""
    left = np.empty_like(y)
    for group in range(len(designs)):
        rows = slice(starts[group], starts[group + 1])
        np.dot(coefficients[rows], designs[group], left[rows])
    for row in range(len(y)):
        for record in range(y.shape[1]):
            left[row, record] = y[row, record] - left[row, record]
    return left


@compiled
def draw_levels(
    squares: Floats,
    starts: Ints,
    precision: Floats,
    log_determinant: Floats,
    log_prior: Floats,
    shape: Floats,
    rate: Floats,
    uniforms: Floats,
) -> tuple[Ints, Floats, Floats]:
    """For each row of squared residuals a level, with the variance integrated out.

    The variance is inverse gamma, and half the weighted squares add to its `rate`. Returns the
    level, that rate there, and the logarithm of the mass of all levels together.
    """
    count, levels = log_prior.shape
    chosen, chosen_rate, evidence = np.empty(count, np.int64), np.empty(count), np.empty(count)
    mass = np.empty(levels)
    for group in range(len(starts) - 1):
        first, stop, offset = starts[group], starts[group + 1], group * levels
        sums = squares[first:stop] @ precision[offset : offset + levels].T
        for row in range(first, stop):
            top, total = -np.inf, 0.0
            for level in range(levels):
                mass[level] = log_prior[row, level] - 0.5 * log_determinant[offset + level]
                mass[level] -= shape[row] * np.log(rate[row] + 0.5 * sums[row - first, level])
                top = max(top, mass[level])
            for level in range(levels):
                total += np.exp(mass[level] - top)
                mass[level] = total
            level = 0
            while level < levels - 1 and mass[level] <= uniforms[row] * total:
                level += 1
            chosen[row], evidence[row] = level, top + np.log(total)
            chosen_rate[row] = rate[row] + 0.5 * sums[row - first, level]
    return chosen, chosen_rate, evidence


@compiled
def class_information(loadings: Floats, weight: Floats, classes: Ints, count: int) -> Floats:
    """For each class of traits, the sum of weight λλ' over its traits."""
    traits, factors = loadings.shape
    information = np.zeros((count, factors, factors))
    for trait in range(traits):
        total, own = information[classes[trait]], loadings[trait]
        for row in range(factors):
            weighted = weight[trait] * own[row]
            for column in range(factors):
                total[row, column] += weighted * own[column]
    return information


@compiled
def draw_scores(
    scores: Floats,
    deviation: Floats,
    prior_sd: Floats,
    gradient: Floats,
    weights: Floats,
    by_class: Floats,
    normals: Floats,
) -> tuple[Floats, Floats]:
    """Redraw `scores`, records x factors, in place. They lie `deviation` from their prior mean.

    A record's log-likelihood has `gradient` at the present scores, and as its information the
    sum over classes of `weights[class, record] * by_class[class]`.

    Returns (Q, b): were each factor multiplied by c, the log-likelihood would be c'b - c'Qc / 2.
    """
    records, factors = scores.shape
    information, space = np.empty((factors, factors)), _space(factors)
    drawn, at_zero = np.empty(factors), np.empty(factors)
    quadratic, slope = np.zeros((factors, factors)), np.zeros(factors)
    flat, flat_classes = information.reshape(-1), by_class.reshape(len(by_class), -1)
    for record in range(records):
        flat.fill(0.0)
        for index in range(len(by_class)):
            weight = weights[index, record]
            if weight != 0.0:
                for entry in range(len(flat)):
                    flat[entry] += weight * flat_classes[index, entry]
        for row in range(factors):
            from_mean, from_zero = 0.0, 0.0
            for column in range(factors):
                from_mean += information[row, column] * deviation[record, column]
                from_zero += information[row, column] * scores[record, column]
            drawn[row] = gradient[record, row] + from_mean
            at_zero[row] = gradient[record, row] + from_zero
        _draw_normal(information, drawn, prior_sd[record], normals[record], space)
        for row in range(factors):
            scores[record, row] += drawn[row] - deviation[record, row]
        for row in range(factors):
            own = scores[record, row]
            slope[row] += at_zero[row] * own
            for column in range(factors):
                quadratic[row, column] += information[row, column] * scores[record, column] * own
    return quadratic, slope
