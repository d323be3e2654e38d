"""Pseudo-expectation and tilde-hat estimates of the covariances of standardised traits."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesgp.inference.gauss_seidel.effects import TermEffects
from bayesgp.inference.gauss_seidel.records import Records
from bayesgp.linalg.spectrum import correlation
from bayesgp.runtime.arrays import Bools, Floats

# No variance may fall below this share of the total.
_LEAST = 1e-4
_FACTOR_STEPS = 3


class Bending(NamedTuple):
    """The least eigenvalue or specific share as it was estimated, and what it was raised to."""

    smallest: float
    floor: float


class Covariance(NamedTuple):
    """Between traits. With factors, the correlations are `loadings @ loadings.T`."""

    matrix: Floats
    bending: Bending | None = None
    loadings: Floats | None = None


def term_forms(effects: TermEffects, tilde_hat: Floats | None) -> Floats:
    """b'β of equations 5 and 6. `tilde_hat` weights the columns, which are otherwise equal."""
    if tilde_hat is None:
        return effects.right.T @ effects.values
    # A trait's variance does not depend on the scale of its weights, but covariances do. Left as
    # they are, the scales differ widely in sparse trials, and Σ goes in circles.
    traces = np.maximum(np.sum(tilde_hat * effects.diagonal, axis=0), np.finfo(float).tiny)
    return (tilde_hat * (effects.diagonal.sum(axis=0) / traces) * effects.right).T @ effects.values


def residual_forms(records: Records, residuals: Floats, correlated: bool) -> Floats:
    """y'e of equation 7, for each pair of traits over the records that have both."""
    if correlated:
        return records.table(records.y) @ records.table(residuals).T
    return np.diag(np.bincount(records.traits, records.y * residuals))


@dataclass(frozen=True, eq=False)
class Estimator:
    """Equates quadratic forms to their expectations, and imposes a structure on the result.

    Attributes:
        traces: Traits x traits: the expectation of each form, per unit of the covariance.
        whole: The variances at which the term would explain all of each trait.
        correlated: Whether the traits are.
        factors: The number of factors of a factor-analytic covariance.
    """

    traces: Floats
    whole: Floats
    correlated: bool
    factors: int | None = None

    def initial(self, share: float) -> Covariance:
        size = len(self.whole)
        loadings = None if self.factors is None else np.zeros((size, min(int(self.factors), size)))
        return Covariance(np.diag(self.whole * share), loadings=loadings)

    def update(self, forms: Floats, previous: Covariance, floor: float) -> Covariance:
        """`floor` is the least eigenvalue of the correlations."""
        traces = self.traces + self.traces.T
        raw = np.divide(forms + forms.T, traces, out=np.zeros_like(forms), where=traces > 0)
        variance = np.maximum(np.diag(raw), _LEAST * self.whole)
        if not self.correlated:
            return Covariance(np.diag(variance))
        np.fill_diagonal(raw, variance)
        estimated, scale = correlation(raw), np.sqrt(np.outer(variance, variance))
        if previous.loadings is None:
            bent, bending = bend(estimated, floor)
            return Covariance(bent * scale, bending)
        loadings, bending = principal_factors(estimated, previous.loadings, floor)
        fitted = loadings @ loadings.T
        np.fill_diagonal(fitted, 1.0)
        return Covariance(fitted * scale, bending, loadings)

    def difference(self, first: Covariance, second: Covariance) -> Floats:
        """Of each variance and covariance, as a share of the total."""
        return (first.matrix - second.matrix) / np.sqrt(np.outer(self.whole, self.whole))

    def at_bound(self, covariance: Covariance) -> Bools:
        """The traits whose variance is held above 0."""
        return np.diag(covariance.matrix) < 1.01 * _LEAST * self.whole


def bend(correlations: Floats, floor: float) -> tuple[Floats, Bending | None]:
    """Raise the eigenvalues to `floor`, and restore the unit diagonal."""
    values, vectors = np.linalg.eigh(correlations)
    if values[0] >= floor:
        return correlations, None
    root = vectors * np.sqrt(np.maximum(values, floor))
    return correlation(root @ root.T), Bending(float(values[0]), floor)


def principal_factors(
    correlations: Floats, start: Floats, floor: float
) -> tuple[Floats, Bending | None]:
    """Move loadings towards the least-squares fit to the correlations off the diagonal.

    Each trait keeps a specific share of at least `floor`.
    """
    reduced, loadings = correlations.copy(), start
    for _ in range(_FACTOR_STEPS):
        np.fill_diagonal(reduced, np.sum(loadings**2, axis=1))
        values, vectors = np.linalg.eigh(reduced)
        loadings = (vectors * np.sqrt(np.maximum(values, 0.0)))[:, ::-1][:, : start.shape[1]]
        common = np.sum(loadings**2, axis=1, keepdims=True)
        loadings /= np.sqrt(np.maximum(common / (1 - floor), 1.0))
    smallest = float(1 - common.max())
    signs = np.where(loadings.sum(axis=0) < 0, -1.0, 1.0)
    return loadings * signs, Bending(smallest, floor) if smallest < floor else None
