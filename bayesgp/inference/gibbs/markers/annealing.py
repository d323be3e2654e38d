"""A Metropolis move of a parameter, such as π, that is proposed together with a whole sweep.

The sweep switches the markers to the new prior one at a time, each with its effect integrated out.
The Metropolis ratio is then the product of the ratios of their marginal likelihoods, as in annealed
importance sampling (Neal 2001), and the sweep run backwards is the reverse move. At a fixed genetic
variance those ratios are 1 to first order, so π can go much further than its conditional allows.
"""

import math

import numpy as np
from scipy.special import expit, logit, ndtr

from bayesgp.inference.gibbs.markers.sweep import Mixture, Sweep
from bayesgp.inference.sampling.priors import LogPrior
from bayesgp.runtime.arrays import Floats

_FIRST_STRIDE = 1.5
_ACCEPTANCE = 0.55
_DRIFT = 0.03

_LOG_ODDS = np.linspace(-20.0, 20.0, 161)
# The genetic over the residual variance for which strides are laid out. It affects only speed.
_TYPICAL_RATIO = 0.5


class AnnealedStep:
    """Strides are measured along a path on which equal ones are about equally often accepted."""

    def __init__(self, n_rows: int, n_markers: int) -> None:
        self._path = _path(n_rows, n_markers)
        self._log_slopes = np.log(np.diff(self._path))

    def propose(self, pi: float, stride: float, prior: LogPrior) -> tuple[float, float]:
        """Another π, and the log of the ratio of its prior to the present one's, along the path."""
        start = float(np.interp(logit(pi), _LOG_ODDS, self._path))
        if min(start, start + stride) <= 0 or max(start, start + stride) >= self._path[-1]:
            return pi, -math.inf
        proposal = float(expit(np.interp(start + stride, self._path, _LOG_ODDS)))
        old, new = (
            prior(x) + math.log(x * (1 - x)) - self._log_slopes[self._path.searchsorted(place) - 1]
            for x, place in ((pi, start), (proposal, start + stride))
        )
        return proposal, new - old


def start_walks(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """A walk is a signed stride, and the uniform number in [-1, 1] that decides on its steps."""
    strides = rng.choice([-_FIRST_STRIDE, _FIRST_STRIDE], shape)
    return np.stack([strides, rng.uniform(-1, 1, shape)], axis=-1)


def forget(walk: Floats, rng: np.random.Generator) -> None:
    """Draw the direction and the uniform number afresh, which makes the next step reversible."""
    walk[:] = walk[0] * (-1 if rng.random() < 0.5 else 1), 2 * rng.random() - 1


def decide(walk: Floats, log_ratio: float, visits: float | None) -> bool:
    """The Metropolis test of a step. In the warm-up, after so many `visits`, the stride adapts.

    Going on in one direction until a rejection crosses the posterior faster than a random walk.
    A uniform number that only drifts brings rejections together, and so makes those runs longer
    (Neal 2020, arXiv:2001.11950).
    """
    stride, level = walk.tolist()
    level, ratio = (level + 1 + _DRIFT) % 2 - 1, math.exp(min(log_ratio, 700.0))
    accepted = abs(level) < ratio
    if visits is not None:
        chance = min(ratio, 1.0) if ratio > 0 else 0.0
        stride *= math.exp((chance - _ACCEPTANCE) / (visits + 4) ** 0.6)
    walk[:] = (stride, level / ratio) if accepted else (-stride, level)
    return accepted


def sweep_between(
    sweep: Sweep,
    mixtures: tuple[Mixture, Mixture],
    effects: Floats,
    residual: Floats,
    variance: float,
    rng: np.random.Generator,
) -> float:
    """Sweep under the second mixture, in place, and give its log evidence over the first."""
    scores = sweep.run(effects, residual, rng, mixtures[1], variance, rng.random() < 0.5)
    old, new = (sweep.log_evidence(scores, mixture, variance) for mixture in mixtures)
    return new - old


def _path(n_rows: int, n_markers: int) -> Floats:
    """Fisher's distance to each of `_LOG_ODDS`, if the markers' scores were independent."""
    pi = expit(_LOG_ODDS)[:, None]
    edges = np.concatenate([[0.0], np.geomspace(0.1, 1e6, 200)])
    slab_sd = np.sqrt(1 + _TYPICAL_RATIO * n_rows / (n_markers * pi))
    cells = -2 * np.diff((1 - pi) * ndtr(-edges) + pi * ndtr(-edges / slab_sd), axis=1)
    squares = 4 * n_markers * (np.diff(np.sqrt(cells), axis=0) ** 2).sum(axis=1)
    # Where the data say nothing, the prior still limits strides to about 1 in the log odds.
    return np.concatenate([[0.0], np.cumsum(np.sqrt(squares + np.diff(_LOG_ODDS) ** 2))])
