"""Rank-normalised split R-hat and bulk effective sample size, and the rule that judges them.

Reference: Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Bayesian Analysis 16, 667-718.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtri

from bayesgp.runtime.arrays import Array, Floats, Ints
from bayesgp.runtime.threads import map_threads

MAX_RHAT = 1.01
MIN_ESS = 400

_FEWEST_DRAWS = 4
_MONITORED_ENTRIES = 64
_BLOCK_CELLS = 2**17


class Verdict(NamedTuple):
    """Whether draws meet the rule. The first three fields are those of `Estimates`."""

    converged: bool
    shortfall: str
    details: dict[str, Any]

    @property
    def min_ess(self) -> float:
        return float(self.details["min_ess"])

    @property
    def max_rhat(self) -> float:
        return float(self.details["max_rhat"])


def rhat(draws: Array) -> Floats:
    """For chains x draws x any shape, the larger of bulk and tail R-hat. NaN for a constant."""
    return _by_entry(_rhat, draws)


def bulk_ess(draws: Array) -> Floats:
    """For chains x draws x any shape, the bulk effective sample size. NaN for a constant."""
    return _by_entry(lambda halves: _ess(_normal_scores(halves)), draws)


def judge(draws: Mapping[str, Array], gebv: Array | None = None) -> Verdict:
    """Apply the rule to every entry of these sites, each chains x draws x its shape.

    Draws of `gebv`, all of them or a subset, add the median effective sample size of the genetic
    values to the details. It gives the Monte Carlo error of their means.
    """
    details: dict[str, Any] = {"min_ess": math.nan, "max_rhat": math.nan}
    if gebv is not None:
        flat = np.reshape(gebv, (*gebv.shape[:2], math.prod(gebv.shape[2:])))
        sizes = bulk_ess(flat[..., monitored_entries(flat.shape[2])])
        details["gebv_ess"] = _extreme(np.median, sizes)
    entries = {name: _distinct_entries(np.asarray(x)) for name, x in draws.items()}
    if any(x.shape[1] < _FEWEST_DRAWS for x in entries.values()):
        return Verdict(False, "There are too few draws to judge it. Ask for more draws.", details)
    if broken := [name for name, x in entries.items() if not np.isfinite(x).all()]:
        return Verdict(False, f"Some draws of {broken[0]} are not finite.", details)

    ess = {name: _extreme(np.min, bulk_ess(x)) for name, x in entries.items()}
    varying = [name for name in entries if not math.isnan(ess[name])]
    if not varying:
        return Verdict(False, "No monitored quantity moved from its starting value.", details)
    rhats = {name: _extreme(np.max, rhat(entries[name])) for name in varying}
    slowest, widest = min(varying, key=ess.__getitem__), max(varying, key=rhats.__getitem__)
    details |= {"min_ess": ess[slowest], "max_rhat": rhats[widest]}
    faults = []
    if rhats[widest] > MAX_RHAT:
        faults.append(f"R-hat is {rhats[widest]:.3f} for {widest} (at most {MAX_RHAT} is wanted)")
    if ess[slowest] < MIN_ESS:
        size = math.floor(ess[slowest])
        faults.append(f"bulk ESS is {size} for {slowest} (at least {MIN_ESS} is wanted)")
    shortfall = f"Its {' and its '.join(faults)}. Ask for more draws." if faults else ""
    return Verdict(not faults, shortfall, details)


def next_length(draws: int, verdict: Verdict) -> int:
    """The draws per chain at which to judge again.

    ESS grows with them, and R-hat - 1 falls. That is the noisier, so it counts by its root.
    """
    excess = max(verdict.max_rhat - 1, 0.0) / (MAX_RHAT - 1)
    lacking = max(MIN_ESS / verdict.min_ess, math.sqrt(excess))
    growth = min(max(1.05 * lacking, 1.15), 2.0) if math.isfinite(lacking) else 2.0
    return math.ceil(draws * growth)


def monitored_entries(size: int) -> Ints:
    """The flat positions that stand for a large site: scattered, and the same in every run."""
    chosen = np.random.default_rng(0).choice(size, min(size, _MONITORED_ENTRIES), replace=False)
    return np.sort(chosen)


def _extreme(reduce: Callable[[Floats], Any], values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(reduce(known)) if known.size else math.nan


def _distinct_entries(draws: Array) -> Array:
    """One triangle of symmetric matrices, which halves the work."""
    if draws.ndim == 4 and np.array_equal(draws, draws.swapaxes(2, 3)):
        rows, columns = np.tril_indices(draws.shape[2])
        return draws[:, :, rows, columns]
    return draws


def _by_entry(statistic: Callable[[Floats], Floats], draws: Array) -> Floats:
    """Apply a statistic of entries x half chains x draws to the entries that vary."""
    chains, length, *shape = np.shape(draws)
    result = np.full(math.prod(shape), np.nan)
    if length < _FEWEST_DRAWS:
        return result.reshape(shape)
    flat, half = np.reshape(draws, (chains, length, result.size)), length // 2
    width = max(1, _BLOCK_CELLS // (chains * length))

    def fill(start: int) -> None:
        block = np.moveaxis(flat[..., start : start + width], 2, 0).astype(float)
        halves = np.concatenate([block[..., :half], block[..., -half:]], axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            # A constant that is computed, such as a correlation's diagonal, jitters by rounding.
            varies = np.ptp(halves, axis=(1, 2)) > 1e-12 * np.abs(halves).max(axis=(1, 2))
            if varies.any():
                result[start : start + width][varies] = statistic(halves[varies])

    map_threads(fill, range(0, result.size, width))
    return result.reshape(shape)


def _normal_scores(halves: Floats) -> Floats:
    """Of the ranks, which ties share. This takes about half the time of pandas or SciPy."""
    flat = halves.reshape(len(halves), -1)
    order, places = flat.argsort(axis=1), np.arange(count := flat.shape[1])
    rises = np.diff(np.take_along_axis(flat, order, axis=1), axis=1, prepend=-np.inf) > 0
    first = np.maximum.accumulate(places * rises, axis=1)
    after = np.maximum.accumulate(places * np.roll(rises, -1, axis=1)[:, ::-1], axis=1)[:, ::-1]
    # At twice the mean place of a run of ties.
    table = ndtri((np.arange(2 * count - 1) / 2 + 0.625) / (count + 0.25))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, table[first + count - 1 - after], axis=1)
    return scores.reshape(halves.shape)


def _variances(halves: Floats) -> tuple[Floats, Floats]:
    """The variance within chains, and the estimate that adds their disagreement."""
    within = halves.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / halves.shape[2]) + halves.mean(axis=2).var(axis=1, ddof=1)


def _rhat(halves: Floats) -> Floats:
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    bulk, tail = (_variances(_normal_scores(x)) for x in (halves, folded))
    return np.sqrt(np.fmax(bulk[1] / bulk[0], tail[1] / tail[0]))


def _ess(halves: Floats) -> Floats:
    """Geyer's initial monotone sequence, over autocorrelations that pool the chains."""
    entries, chains, length = halves.shape
    within, total = _variances(halves)
    # NumPyro has the autocovariance too, but importing it would load JAX.
    padded = 2 * fft.next_fast_len(length, real=True)
    power = abs(fft.rfft(halves - halves.mean(axis=2, keepdims=True), padded)) ** 2
    lagged = fft.irfft(power.mean(axis=1), padded)[:, :length] / length
    correlations = 1 - (within[:, None] - lagged) / total[:, None]
    correlations[:, 0] = 1.0
    pairs = correlations[:, : length // 2 * 2].reshape(entries, -1, 2).sum(axis=2)
    monotone = np.minimum.accumulate(pairs.clip(min=0.0), axis=1)
    first_unused = np.minimum(2 * np.count_nonzero(monotone, axis=1), length - 1)
    remainder = correlations[np.arange(entries), first_unused].clip(min=0.0)
    time = 2 * monotone.sum(axis=1) - 1 + remainder
    return chains * length / np.maximum(time, 1 / math.log10(chains * length))
