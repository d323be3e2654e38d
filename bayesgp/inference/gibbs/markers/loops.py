"""The compiled loops over packed markers.

Vectors over rows are float32 and padded to whole tiles. Products with two-bit calls are exact
integer sums over a 16-bit copy of the residual, whose rounding never enters the residual itself.
While the residual stands still, a marker that nearly copies its neighbour needs no such sum.
"""

import math

import numpy as np
from numba.extending import register_jitable

from bayesgp.inference.gibbs.markers.packing import LANES, NEAR, TILE, PackedMarkers
from bayesgp.inference.gibbs.markers.vectors import MOST_TILES, add_tiles, dot_tiles, round_tiles
from bayesgp.linalg.markers import MISSING
from bayesgp.runtime.arrays import Array, Floats, Ints
from bayesgp.runtime.jit import compiled, inlined
from bayesgp.runtime.vectors import aligned_zeros

_LARGEST_INTEGER = 32_700.0
_HEADROOM = 1.5
_TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))

Prior = tuple[Floats, Floats, Floats, Floats]
"""For each marker π, the slab's variance and its mean; and the classes' shares and ratios."""


@inlined
def _count(z: PackedMarkers, marker: int, rounded: Array) -> int:
    """counts[marker] @ rounded."""
    tiles, counted, start = z.words.shape[1] // LANES, 0, 0
    while start < tiles:
        stop = min(start + MOST_TILES, tiles)
        counted += dot_tiles(z.words, marker * tiles, rounded, start, stop)
        start = stop
    return counted


@inlined
def _follow(
    z: PackedMarkers, link: np.uint64, backwards: bool, counted: float, vector: Floats, total: float
) -> float:
    """counts @ vector for the marker across a link, from that product on this side of it."""
    sign, difference = z.links.signs[link], np.float32(0)
    for slot in range(NEAR):
        difference += np.float32(z.links.steps[link, slot]) * vector[z.links.rows[link, slot]]
    return total + sign * (counted - total) + (-sign * difference if backwards else difference)


@inlined
def _centred(
    z: PackedMarkers, marker: np.uint64, counted: float, vector: Floats, total: float
) -> float:
    """Z[:, marker] @ vector, from the product with its two-bit counts and the vector's sum."""
    if len(z.absent):
        for gap in range(z.absent_from[marker], z.absent_from[np.int64(marker) + 1]):
            total -= vector[z.absent[np.uint64(gap)]]
    return (counted - z.centre[marker] * total) * z.multiplier[marker]


@inlined
def _plain_dot(z: PackedMarkers, marker: np.uint64, vector: Floats) -> float:
    centre, zero, product = np.float32(z.centre[marker]), np.float32(0), np.float32(0)
    for row in range(z.n_rows):
        call = np.float32(z.plain[np.uint64(marker), row])
        product += (call - centre if call > np.float32(MISSING) else zero) * vector[row]
    return product * z.multiplier[marker]


@inlined
def _add(z: PackedMarkers, marker: int, amount: float, weights: Floats, vector: Floats) -> None:
    """vector += amount * weights * Z[:, marker]."""
    slope, centre = np.float32(amount * z.multiplier[marker]), np.float32(z.centre[marker])
    tiles = z.words.shape[1] // LANES
    if tiles:
        add_tiles(z.words, marker * tiles, tiles, weights, vector, slope, -slope * centre)
        for gap in range(z.absent_from[marker], z.absent_from[marker + 1]):
            vector[z.absent[gap]] += weights[z.absent[gap]] * slope * centre
        return
    for row in range(z.n_rows):
        call = np.float32(z.plain[np.uint64(marker), row])
        change = (call - centre) * slope if call > np.float32(MISSING) else np.float32(0)
        vector[row] += weights[row] * change


@inlined
def _largest(vector: Floats) -> float:
    """The largest absolute value. Positive floats order as their bits do, and those vectorise."""
    bits = np.int32(0)
    for row in range(len(vector)):
        bits = max(bits, np.float32(abs(vector[row])).view(np.int32))
    return float(np.int32(bits).view(np.float32))


@inlined
def _drain(vector: Floats) -> tuple[float, float]:
    """The sum and the sum of squares of a vector, which is left zero."""
    total, squares = 0.0, 0.0
    for row in range(len(vector)):
        total += vector[row]
        squares += np.float64(vector[row]) ** 2
        vector[row] = 0.0
    return total, squares


@register_jitable
def _padded(z: PackedMarkers, value: float) -> Floats:
    vector = aligned_zeros(-(-z.n_rows // TILE) * TILE, np.float32)
    for row in range(z.n_rows):
        vector[row] = value
    return vector


@compiled
def weighted_moments(z: PackedMarkers, weights: Floats, sums: Floats, squares: Floats) -> None:
    """Write Z'w and the diagonal of Z'WZ."""
    roots, once, twice = _padded(z, 0.0), _padded(z, 0.0), _padded(z, 0.0)
    for row in range(z.n_rows):
        roots[row] = math.sqrt(weights[row])
    for marker in range(len(sums)):
        _add(z, marker, 1.0, roots, once)
        for row in range(len(once)):
            twice[row] = once[row] * roots[row]
        sums[marker], squares[marker] = _drain(twice)[0], _drain(once)[1]


@compiled
def multiply(z: PackedMarkers, effects: Floats, out: Floats) -> None:
    """Write Z @ effects, skipping the effects that are zero."""
    ones, values = _padded(z, 1.0), _padded(z, 0.0)
    for marker in range(len(effects)):
        if effects[marker] != 0.0:
            _add(z, marker, effects[marker], ones, values)
    for row in range(z.n_rows):
        out[row] = values[row]


@compiled
def group_variances(
    z: PackedMarkers, effects: Floats, order: Ints, edges: Ints, out: Floats
) -> None:
    """Write the variance of each group's genetic values. A group is a span of `order`."""
    ones, values = _padded(z, 1.0), _padded(z, 0.0)
    for group in range(len(out)):
        empty = True
        for place in range(edges[group], edges[group + 1]):
            if effects[order[place]] != 0.0:
                _add(z, order[place], effects[order[place]], ones, values)
                empty = False
        total, squares = (0.0, 0.0) if empty else _drain(values)
        out[group] = max(squares / z.n_rows - (total / z.n_rows) ** 2, 0.0)


@compiled
def sweep(
    z: PackedMarkers,
    weights: Floats,
    moments: tuple[Floats, Floats],
    residual: Floats,
    effects: Floats,
    scores: Floats,
    precision: float,
    prior: Prior,
    backwards: bool,
    rng: np.random.Generator,
) -> None:
    """Draw each marker's indicator with its effect integrated out, and then the effect.

    Until its visit, a marker's score holds its uniform draw.
    """
    for marker in range(len(scores)):
        scores[marker] = rng.random()
    (sums, squares), tiles = moments, z.words.shape[1] // LANES
    scale, weighted, total = _padded(z, 0.0), _padded(z, 0.0), 0.0
    for row in range(z.n_rows):
        scale[row], weighted[row] = weights[row], weights[row] * residual[row]
        total += weighted[row]
    rounded, reach = aligned_zeros(len(weighted) // 2, np.int32), 2 * _largest(scale)
    limits = _limits(effects, squares, precision, prior, scores)
    # `room` is how far any entry may still move before it could overflow 16 bits.
    unit, room, stale, counted = 1.0, -1.0, True, 0.0
    for visit in range(len(effects)):
        if stale and tiles:
            if room < 0:
                largest = max(_largest(weighted), 1e-30)
                unit, room = _HEADROOM * largest / _LARGEST_INTEGER, (_HEADROOM - 1) * largest
            round_tiles(weighted, rounded, tiles, np.float32(1 / unit))
        marker = len(effects) - 1 - visit if backwards else visit
        at, link = np.uint64(marker), np.uint64(marker + backwards)
        if tiles and not stale and z.links.signs[link]:
            counted = _follow(z, link, backwards, counted, weighted, total)
        elif tiles:
            counted = unit * _count(z, marker, rounded)
        dot = _centred(z, at, counted, weighted, total) if tiles else _plain_dot(z, at, weighted)
        score, stale = dot * precision, False
        if score * score < limits[at]:
            scores[at] = score
            continue
        old, information = effects[at], squares[at] * precision
        score += information * old
        new = _draw(score, information, prior, at, scores[at], rng)
        scores[at], stale = score, new != old
        if stale:
            _add(z, marker, old - new, scale, weighted)
            total += (old - new) * sums[at]
            room -= abs(old - new) * reach * z.multiplier[at]
            effects[at] = new
    for row in range(z.n_rows):
        if scale[row] > 0:
            residual[row] = weighted[row] / scale[row]


@register_jitable
def _limits(
    effects: Floats, squares: Floats, precision: float, prior: Prior, uniforms: Floats
) -> Floats:
    """Squared scores below which a marker that is out stays out, given its uniform draw.

    This loop vectorises, and leaves one comparison for most markers of a sweep.
    """
    (pis, slabs, means, classes), limits = prior, np.empty(len(effects), np.float64)
    smallest = classes[1, 0]
    for marker in range(len(effects)):
        gain, odds = slabs[marker] * squares[marker] * precision, 1 / pis[marker] - 1
        slack = _log_at_most((uniforms[marker] * odds) ** 2 * (1 + smallest * gain))
        is_bounded = (effects[marker] == 0) & (means[marker] == 0)
        limits[marker] = slack * (1 + gain) / slabs[marker] if is_bounded else -1.0
    return limits


@inlined
def _log_at_most(x: float) -> float:
    """The bits of a float join its logarithms at powers of 2 by chords, which lie below."""
    return (np.float32(x).view(np.int32) / 2**23 - 127.001) * math.log(2)


@inlined
def _bayes_factor(
    score: float, information: float, slab: float, mean: float, classes: Floats, first: int
) -> tuple[float, float]:
    """That of the slab's classes from the `first` on against the spike, as a and b in a exp(b)."""
    last, shrinkage = classes.shape[1] - 1, 1 / (1 + slab * information)
    exponent = 0.5 * shrinkage * (slab * score * score + mean * (2 * score - mean * information))
    factor = classes[0, last] * math.sqrt(shrinkage)
    for k in range(first, last):
        shrinkage = 1 / (1 + classes[1, k] * slab * information)
        own = 0.5 * shrinkage * classes[1, k] * slab * score * score
        factor += classes[0, k] * math.sqrt(shrinkage) * math.exp(own - exponent)
    return factor, exponent


@inlined
def _draw(
    score: float,
    information: float,
    prior: Prior,
    marker: np.uint64,
    uniform: float,
    rng: np.random.Generator,
) -> float:
    pi, slab, mean, classes = prior[0][marker], prior[1][marker], prior[2][marker], prior[3]
    chosen = classes.shape[1] - 1
    if pi < 1 or chosen:
        factor, exponent = _bayes_factor(score, information, slab, mean, classes, 0)
        level = uniform * (factor + (1 / pi - 1) * math.exp(-exponent))
        if level >= factor:
            return 0.0
        while chosen and level >= _bayes_factor(score, information, slab, mean, classes, chosen)[0]:
            chosen -= 1
    slab *= classes[1, chosen]
    shrinkage = 1 / (1 + slab * information)
    return (score * slab + mean) * shrinkage + math.sqrt(slab * shrinkage) * rng.standard_normal()


@inlined
def _decay(x: float) -> float:
    """exp(-x) for x ≥ 0, or exp(-700) if that is more. Unlike the library's, it vectorises."""
    halvings = np.int64(min(x, 700.0) / math.log(2) + 0.5)
    rest, series = halvings * math.log(2) - min(x, 700.0), 0.0
    for coefficient in _TAYLOR:
        series = series * rest + coefficient
    return float(series * np.int64((1023 - halvings) << 52).view(np.float64))


@register_jitable
def _odds(
    scores: Floats, squares: Floats, precision: float, prior: Prior
) -> tuple[Floats, Floats, Floats]:
    """π x the Bayes factor of each marker's slab, and 1 - π, both over exp of the third result."""
    (pis, slabs, means, classes), count = prior, len(scores)
    slab, spike, powers = np.empty(count), np.empty(count), np.empty(count)
    last = classes.shape[1] - 1
    # The first loop is the second where it is known to have one class, and so vectorises.
    for j in range(0 if last else count):
        slab[j], powers[j] = _bayes_factor(
            scores[j], squares[j] * precision, slabs[j], means[j], classes, last
        )
    for j in range(count if last else 0):
        slab[j], powers[j] = _bayes_factor(
            scores[j], squares[j] * precision, slabs[j], means[j], classes, 0
        )
    for j in range(count):
        pi, decay = pis[j], _decay(abs(powers[j]))
        is_taken_out = (powers[j] >= 0) | (pi == 1)
        slab[j] *= pi if is_taken_out else pi * decay
        spike[j] = (1 - pi) * decay if is_taken_out else 1 - pi
        powers[j] = powers[j] if is_taken_out else 0.0
    return slab, spike, powers


@compiled
def inclusion(scores: Floats, squares: Floats, precision: float, prior: Prior) -> Floats:
    """The probabilities with which a sweep included the markers."""
    slab, spike, _ = _odds(scores, squares, precision, prior)
    for j in range(len(slab)):
        slab[j] /= slab[j] + spike[j]
    return slab


@compiled
def log_evidence(scores: Floats, squares: Floats, precision: float, prior: Prior) -> float:
    """The sum over markers of log(1 - π + π x the Bayes factor of the slab against the spike)."""
    (slab, spike, powers), total, product = _odds(scores, squares, precision, prior), 0.0, 1.0
    for j in range(len(slab)):
        total += powers[j]
        product *= slab[j] + spike[j]
        if product < 1e-100:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@compiled
def joint_sweep(
    z: PackedMarkers,
    records: tuple[Floats, Floats, Floats],
    effects: Floats,
    vectors: Floats,
    chances: Floats,
    slabs: Floats,
    reach: Floats,
    local: Floats,
    backwards: bool,
    rng: np.random.Generator,
) -> float:
    """Draw each marker's effects on all traits under the second of two priors.

    Gives the log ratio of their evidence. Under each, a marker has an effect by one of `chances`,
    from one of `slabs`, on a subset that has each trait with its `reach`. `records` are by pairs of
    traits: the rows' weights, the markers' moments under them, and the residual precision.
    `vectors` are each trait's weighted residuals, and move with `effects`.
    """
    (weights, moments, precision), (traits, markers) = records, effects.shape
    width, tiles, size = precision.shape[1], z.words.shape[1] // LANES, len(_padded(z, 0.0))
    scales, weighted = (
        np.zeros((traits, width, size), np.float32),
        np.zeros((traits, size), np.float32),
    )
    totals, units, first, misses = np.zeros(traits), np.zeros(traits), np.empty(traits), 1.0
    for a in range(traits - 1, -1, -1):
        misses *= 1 - reach[a]
        first[a] = reach[a] / (1 - misses) if a < traits - 1 else 1.0
        for row in range(z.n_rows):
            weighted[a, row], totals[a] = vectors[a, row], totals[a] + vectors[a, row]
            for b in range(width):
                scales[a, b, row] = weights[a, b, row] * precision[a, b]
    rounded, subset = np.empty((traits, size // 2), np.int32), np.empty(traits, np.int64)
    work, scores = np.zeros((5, traits, traits)), np.empty((2, traits))
    known, count, ratio = np.full(traits, -1), 0, 0.0
    for visit in range(markers):
        marker = markers - 1 - visit if backwards else visit
        at, before, count = np.uint64(marker), count, 0
        for a in range(traits):
            if effects[a, at] != 0:
                subset[count], count = a, count + 1
        for a in range(0 if count else traits):
            if rng.random() < (reach[a] if count else first[a]):
                subset[count], count = a, count + 1
        is_new = count != before
        for i in range(count):
            a = subset[i]
            is_new, known[i] = is_new or known[i] != a, a
            if not tiles:
                scores[0, i] = _plain_dot(z, at, weighted[a])
            else:
                if units[a] == 0:
                    units[a] = max(_largest(weighted[a]), 1e-30) / _LARGEST_INTEGER
                    round_tiles(weighted[a], rounded[a], tiles, np.float32(1 / units[a]))
                counted = units[a] * _count(z, marker, rounded[a])
                scores[0, i] = _centred(z, at, counted, weighted[a], totals[a])
            for k in range(count):
                b = subset[k] if width > 1 else 0
                work[2, i, k] = moments[1, a, b, at] * precision[a, b] if width > 1 or i == k else 0
                scores[0, i] += work[2, i, k] * effects[subset[k], at]
        if is_new:
            _invert_blocks(slabs, subset, count, work)
        spike = 0.0
        for which in range(2):
            factor, power = _joint_factor(work, which, count, 1 / local[at], scores)
            spike = (1 - chances[which]) * math.exp(-power) / (chances[which] * factor)
            ratio += (2 * which - 1) * (power + math.log(chances[which] * factor * (1 + spike)))
        is_in = rng.random() * (1 + spike) < 1
        for i in range(count - 1, -1, -1):
            a, new = subset[i], 0.0
            if is_in:
                new = (scores[1, i] * work[3, i, i] ** 0.5 + rng.standard_normal()) * work[
                    3, i, i
                ] ** 0.5
                for k in range(i + 1, count):
                    new -= work[3, k, i] * effects[subset[k], at]
            change, effects[a, at] = effects[a, at] - new, new
            for b in range(width if change != 0 else 0):
                other = b if width > 1 else a
                _add(z, marker, change, scales[a, b], weighted[other])
                totals[other] += change * moments[0, a, b, at] * precision[a, b]
                units[other] = 0.0
    for a in range(traits):
        for row in range(z.n_rows):
            vectors[a, row] = weighted[a, row]
    return ratio


@inlined
def _invert_blocks(slabs: Floats, subset: Ints, count: int, work: Floats) -> None:
    """Write the slabs' inverses on the subset to `work[:2]`, and determinants to `work[4]`."""
    for which in range(2):
        for i in range(count):
            for k in range(count):
                work[which, i, k] = slabs[which, subset[i], subset[k]]
        determinant = 1.0
        for pivot in range(count):
            # Over the diagonal, so that the traits' units cannot make the product underflow.
            determinant *= work[which, pivot, pivot] / slabs[1, subset[pivot], subset[pivot]]
            reciprocal, work[which, pivot, pivot] = 1 / work[which, pivot, pivot], 1.0
            for k in range(count):
                work[which, pivot, k] *= reciprocal
            for i in range(count):
                if i != pivot:
                    entry, work[which, i, pivot] = work[which, i, pivot], 0.0
                    for k in range(count):
                        work[which, i, k] -= entry * work[which, pivot, k]
        work[4, which, 0] = determinant
    for i in range(count):
        work[4, i, 1] = slabs[1, subset[i], subset[i]]


@inlined
def _joint_factor(
    work: Floats, which: int, count: int, scale: float, scores: Floats
) -> tuple[float, float]:
    """As `_bayes_factor`, with the information in `work[2]` and the slab's inverse times `scale`.

    The posterior precision LDL' is left in `work[3]`, with 1 / D, and L⁻¹ scores in `scores[1]`.
    """
    squared, power = 1 / work[4, which, 0], 0.0
    for i in range(count):
        pivot, score = work[2, i, i] + scale * work[which, i, i], scores[0, i]
        for k in range(i):
            entry = work[2, i, k] + scale * work[which, i, k]
            for inner in range(k):
                entry -= work[3, i, inner] * work[3, inner, k]
            work[3, k, i], work[3, i, k] = entry, entry * work[3, k, k]
            pivot -= work[3, i, k] * entry
            score -= work[3, i, k] * scores[1, k]
        work[3, i, i], scores[1, i] = 1 / pivot, score
        squared *= scale / (pivot * work[4, i, 1])
        power += 0.5 * score * score / pivot
    return math.sqrt(squared), power
