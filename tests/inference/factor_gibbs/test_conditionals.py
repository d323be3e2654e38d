"""The compiled draw of coefficients, against dense algebra."""

import numpy as np
import pytest

from bayesgp.inference.factor_gibbs.conditionals import draw_coefficients


@pytest.mark.parametrize("size", [1, 3, 4, 7, 8, 9, 16, 23, 101])
def test_coefficients_of_any_number_are_their_mean_plus_a_root_of_their_covariance(size):
    rng, traits, records = np.random.default_rng(0), 5, 40
    design, y = rng.normal(size=(size, records)), rng.normal(size=(traits, records))
    precision, level = rng.uniform(0.5, 2, (2, records)), np.arange(traits) % 2
    prior_sd, variance = rng.lognormal(0, 1, (traits, size)), rng.uniform(0.5, 2, traits)
    normals, starts = rng.normal(size=(traits, size)), np.array([0, traits])
    drawn = draw_coefficients(
        design[None], starts, y, precision, level, prior_sd, variance, normals
    )
    for trait in range(traits):
        weighted = design * precision[level[trait]] / variance[trait]
        whole = weighted @ design.T + np.diag(prior_sd[trait] ** -2)
        deviation = np.linalg.solve(np.linalg.cholesky(whole).T, normals[trait])
        expected = np.linalg.solve(whole, weighted @ y[trait]) + deviation
        np.testing.assert_allclose(drawn[trait], expected, atol=1e-7)
