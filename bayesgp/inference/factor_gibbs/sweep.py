"""One sweep of the partially collapsed sampler. Every step changes the state in place."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from bayesgp.inference.factor_gibbs import shrinkage
from bayesgp.inference.factor_gibbs.batches import Batch
from bayesgp.inference.factor_gibbs.conditionals import class_information, draw_scores, residuals
from bayesgp.inference.factor_gibbs.layout import Layout
from bayesgp.inference.factor_gibbs.moves import rescale_factors, shear_factors
from bayesgp.inference.factor_gibbs.one_term import OneTerm
from bayesgp.inference.factor_gibbs.priors import Hyperparameters
from bayesgp.inference.factor_gibbs.state import State, Univariate
from bayesgp.runtime.arrays import Floats
from bayesgp.runtime.threads import thread_pool

WeightedResiduals = Callable[[Batch, Univariate, Floats, np.random.Generator], Floats]
"""From a batch's new parameters and residuals, the residuals times their precision."""


def sweep(
    state: State, layout: Layout, prior: Hyperparameters, threads: int, rng: np.random.Generator
) -> None:
    trait_scales, factor_scales = state.trait_covariate_scales, state.factor_covariate_scales
    traits, factors = state.traits, state.factors
    shrunk_sd = shrinkage.shrunk_sd(state.loading_scales, trait_scales, traits.variance)
    prior_sd = np.hstack([shrunk_sd, prior.fixed_sd.T])
    shear_factors(state, layout, prior_sd, rng)

    factor_sd = np.sqrt(shrinkage.covariate_variances(factor_scales, factors.variance))
    covariates = layout.working_factor_covariates[None]
    new, residual = layout.factors.update(factors, state.scores, covariates, factor_sd, rng)
    factors.put(np.arange(len(residual)), new)

    whole = layout.factors.covariance
    update_traits = partial(_update_traits, state, layout, prior_sd, threads, rng)
    if isinstance(whole, OneTerm) and rng.random() < layout.eigenbasis_share:
        likelihood = _in_eigenbasis(state, whole, residual, update_traits, rng)
    else:
        likelihood = _by_record(state, layout, residual, update_traits, rng)

    shrinkage.stretch_loadings(state, *likelihood, prior, rng)
    rescale_factors(state, layout, prior.factors, rng)
    shrinkage.update_loading_scales(state, layout, prior, rng)
    shrinkage.update_covariate_scales(
        trait_scales, state.covariate_effects, traits.variance, prior.trait_covariate_scale, rng
    )
    shrinkage.update_covariate_scales(
        factor_scales, factors.coefficients, factors.variance, prior.factor_covariate_scale, rng
    )


def batch_scores(state: State, layout: Layout) -> Iterator[tuple[Batch, Floats]]:
    """Each batch with the scores in its working coordinates, rotated only where they differ."""
    whole, by_record = layout.factors.covariance, None
    for batch in layout.batches:
        if batch.covariance is whole:
            yield batch, state.scores[None]
        else:
            by_record = whole.leave(state.scores) if by_record is None else by_record
            yield batch, batch.covariance.enter_design(by_record)


def batch_residuals(state: State, layout: Layout) -> Iterator[tuple[Batch, Univariate, Floats]]:
    """Each batch with its parameters, and its residuals in working coordinates."""
    for batch, scores in batch_scores(state, layout):
        columns, (y, design) = state.traits.take(batch.traits), batch.working(state, scores)
        starts = batch.covariance.group_starts(len(y))
        yield batch, columns, residuals(design, starts, y, columns.coefficients)


def _update_traits(
    state: State,
    layout: Layout,
    prior_sd: Floats,
    threads: int,
    rng: np.random.Generator,
    weighted: WeightedResiduals,
) -> Floats:
    """Redraw the traits' parameters, and return the gradient of the scores, records x factors.

    Each batch has random numbers of its own, so the draws do not depend on the threads.
    """

    def update(pair: tuple[Batch, Floats], own: np.random.Generator) -> Floats:
        batch, scores = pair
        new, residual = batch.update(state, scores, loading_mean, prior_sd, own)
        loadings = new.coefficients[:, : len(state.scores)]
        return weighted(batch, new, residual, own).T @ (loadings / new.variance[:, None])

    loading_mean = layout.loading_mean(state)
    rngs = [rng, *map(np.random.default_rng, rng.integers(2**63, size=len(layout.batches) - 1))]
    each = thread_pool(threads).map if threads > 1 else map
    gradients = each(update, batch_scores(state, layout), rngs)
    return sum(gradients, np.zeros(state.scores.shape[::-1]))


def _in_eigenbasis(
    state: State,
    whole: OneTerm,
    factor_residual: Floats,
    update_traits: Callable[[WeightedResiduals], Floats],
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """The traits, then the scores. Traits at one point of the grid form a class."""
    precision = whole.line.precision

    def weighted(
        batch: Batch, new: Univariate, residual: Floats, rng: np.random.Generator
    ) -> Floats:
        residual = batch.completed(state, new, residual, whole, rng)
        residual *= precision[new.point]
        return residual

    gradient = update_traits(weighted)
    loadings, traits = np.ascontiguousarray(state.loadings), state.traits
    by_class = class_information(loadings, 1 / traits.variance, traits.point, len(precision))
    sd = np.sqrt(state.factors.variance / precision[state.factors.point].T).copy()
    drawn, deviation = state.scores.T.copy(), factor_residual.T.copy()
    normals = rng.standard_normal(drawn.shape)
    weights = precision * (np.bincount(traits.point, minlength=len(precision)) > 0)[:, None]
    likelihood = draw_scores(drawn, deviation, sd, gradient, weights, by_class, normals)
    state.scores[:] = drawn.T
    return likelihood


def _by_record(
    state: State,
    layout: Layout,
    factor_residual: Floats,
    update_traits: Callable[[WeightedResiduals], Floats],
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """The traits, then the scores given all random effects. Each group of traits is a class."""
    whole, factors, traits = layout.factors.covariance, state.factors, state.traits
    residual_share = layout.grid.proportions[:, -1]

    def weighted(
        batch: Batch, new: Univariate, residual: Floats, rng: np.random.Generator
    ) -> Floats:
        return batch.noise(state, new, residual, rng) / residual_share[new.point, None]

    gradient = update_traits(weighted)
    weight = 1 / (traits.variance * residual_share[traits.point])
    loadings, present = np.ascontiguousarray(state.loadings), layout.group_records
    by_class = class_information(loadings, weight, layout.trait_group, len(present))
    noise = whole.draw_noise(factor_residual, factors.point, np.sqrt(factors.variance), rng)
    noise_sd = np.sqrt(factors.variance * whole.grid.proportions[factors.point, -1])
    drawn, sd = whole.leave(state.scores).T.copy(), np.tile(noise_sd, (len(gradient), 1))
    normals = rng.standard_normal(drawn.shape)
    likelihood = draw_scores(drawn, noise.T.copy(), sd, gradient, present, by_class, normals)
    state.scores[:] = whole.enter(drawn.T)
    return likelihood
