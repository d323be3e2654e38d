"""The conditional distribution of marker effects, given everything else in a Gaussian model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesgp.inference.gibbs.markers import loops
from bayesgp.inference.gibbs.markers.packing import PackedMarkers
from bayesgp.runtime.arrays import Floats, Ints
from bayesgp.runtime.turns import out_of_turn

_MANY_MARKERS = 50_000


def product(markers: PackedMarkers, effects: Floats) -> Floats:
    """Z @ effects, at the cost of the effects that are not zero."""
    values = np.empty(markers.n_rows)
    with out_of_turn():
        loops.multiply(markers, np.ascontiguousarray(effects), values)
    return values


class Mixture(NamedTuple):
    """A marker's effect is from the slab with probability `pi`, and otherwise 0.

    The first three are one number, or one for each marker. `classes` are those of
    `EffectPrior.classes`, of which a slab with a mean has just one.
    """

    pi: Floats | float = 1.0
    slab_variance: Floats | float = 1.0
    mean: Floats | float = 0.0
    classes: tuple[Sequence[float], Sequence[float]] = ((1.0,), (1.0,))


class Sweep:
    """Effects b in y = Zb + e, where Var(e) is the residual variance over `weights`.

    Making one costs several sweeps. A row of weight 0 is a row without a record.
    """

    def __init__(self, markers: PackedMarkers, weights: Floats) -> None:
        self.markers = markers
        self.weights = np.array(weights, float)
        self._reciprocal = 1.0 / np.where(self.weights > 0, self.weights, np.inf)
        self._sums, self.squares = self.moments = np.empty((2, len(markers.centre)))
        loops.weighted_moments(markers, self.weights, self._sums, self.squares)

    def row_means(self, rows: Ints, weighted: Floats) -> Floats:
        """Each row's weighted mean, from the rows of records and their values times weights."""
        return np.bincount(rows, weighted, self.markers.n_rows) * self._reciprocal

    def run(
        self,
        effects: Floats,
        residual: Floats,
        rng: np.random.Generator,
        prior: Mixture,
        residual_variance: float = 1.0,
        backwards: bool = False,
    ) -> Floats:
        """Redraw every effect, changing `effects` and `residual` (y - Zb) in place.

        The residual accumulates float32 rounding, so compute it afresh now and then.

        Returns:
            Each marker's score at its visit: z'W(e + zb) over the residual variance.
        """
        precision, moments = 1.0 / float(residual_variance), (self._sums, self.squares)
        scores, spread = np.empty(len(effects)), self._for_each_marker(prior)
        with out_of_turn():
            loops.sweep(
                self.markers,
                self.weights,
                moments,
                residual,
                effects,
                scores,
                precision,
                spread,
                backwards,
                rng,
            )
        return scores

    def inclusion(self, scores: Floats, prior: Mixture, residual_variance: float) -> Floats:
        """The probabilities with which a sweep that had these scores included the markers."""
        arguments = scores, self.squares, 1 / residual_variance, self._for_each_marker(prior)
        with out_of_turn(len(scores) > _MANY_MARKERS):
            return loops.inclusion(*arguments)

    def log_evidence(self, scores: Floats, prior: Mixture, residual_variance: float) -> float:
        """The sum over a sweep's visits of the marker's log marginal likelihood ratio."""
        arguments = scores, self.squares, 1 / residual_variance, self._for_each_marker(prior)
        with out_of_turn(len(scores) > _MANY_MARKERS):
            return loops.log_evidence(*arguments)

    def _for_each_marker(self, prior: Mixture) -> loops.Prior:
        pis, slabs, means = (
            x if isinstance(x, np.ndarray) else np.full(len(self.squares), x, float)
            for x in prior[:3]
        )
        return pis, slabs, means, np.array(prior.classes, float)
