"""With known variances, every sweep must solve the mixed-model equations."""

import numpy as np
import pandas as pd
import pytest

import bayesgp as bg
from bayesgp.inference.gauss_seidel import blocks
from bayesgp.runtime.errors import InputError
from tests.support.mixed import Dense, layout, some_variances
from tests.support.notices import said
from tests.support.toy import toy_tables

UNTIDY = {"traits": 3, "missing": 0.3, "unphenotyped": 4, "repeats": 9, "weighted": True}


def error_of(data, kernel="pegs", variances=None, options=None, **model):
    """The largest error in the genetic values, relative to the largest of them."""
    variances = variances or some_variances(bg.Ridge(**model), data)
    ridge = bg.Ridge(variances=variances, **model)
    fit = bg.fit(ridge, data, kernel, seed=1, quiet=True, **(options or {}))
    dense = Dense(ridge, data, variances)
    assert fit.converged
    np.testing.assert_allclose(fit.genetic_covariance, variances["genetic_covariance"])
    fixed = fit.fixed_effects.to_numpy().T[data.design(ridge.fixed).kept.T]
    np.testing.assert_allclose(fixed, dense.fixed, atol=1e-3)
    return np.abs(fit.gebv.to_numpy() - dense.gebv()).max() / np.abs(dense.gebv()).max()


@pytest.mark.parametrize("sweep", ["marker", "block", "conditional"])
@pytest.mark.parametrize("kinship", [False, True])
def test_a_small_tolerance_gives_the_dense_solution(sweep, kinship):
    data = layout(kinship=kinship, m=151, **UNTIDY)
    assert error_of(data, fixed="sex + w", options={"sweep": sweep, "tolerance": 1e-12}) < 1e-9


@pytest.mark.parametrize("kernel", ["pegs", "thgs"])
@pytest.mark.parametrize(
    "model", [{}, {"scale": True}, {"independent": True}, {"fixed": "0 + w"}, {"fixed": "pen"}]
)
@pytest.mark.parametrize("eigenvectors", [False, True])
def test_the_defaults_come_close(kernel, model, eigenvectors):
    assert error_of(layout(**UNTIDY), kernel, None, {"eigenvectors": eigenvectors}, **model) < 1e-5


@pytest.mark.parametrize("sweep", ["marker", "block"])
def test_single_precision_follows_double_to_within_its_finest_tolerance(sweep):
    data = layout(**UNTIDY)
    model = bg.Ridge(variances=some_variances(bg.Ridge(), data))
    single = bg.fit(model, data, "pegs", seed=1, sweep=sweep, tolerance=1e-5)
    count = single.info["iterations"]
    double = bg.fit(model, data, "pegs", seed=1, sweep=sweep, tolerance=0, max_iterations=count)
    np.testing.assert_allclose(single.gebv, double.gebv, atol=1e-5)


@pytest.mark.parametrize("sweep", ["marker", "block"])
def test_environments_of_separate_populations_that_share_no_individual(sweep):
    rng = np.random.default_rng(0)
    population = rng.permutation(np.repeat(np.arange(3), [260, 170, 20]))
    counts = rng.binomial(2, rng.beta(0.3, 0.3, (3, 140))[population])
    y = np.where(population[:, None] == np.arange(3), rng.normal(size=(450, 3)), np.nan)
    variances = {"genetic_covariance": 0.3 * np.eye(3) + 2.7, "residual_covariance": np.eye(3)}
    data = bg.load(y, counts, quiet=True)
    assert error_of(data, variances=variances, options={"sweep": sweep}) < 1e-5


@pytest.mark.parametrize("is_packed", [True, False])
def test_threads_that_share_the_rows_of_a_block_sweep_take_the_same_steps(is_packed, monkeypatch):
    monkeypatch.setattr(blocks, "_FEWEST_SHARED", 1)
    rng = np.random.default_rng(0)
    counts = rng.binomial(2, 0.3, (330, 300)) if is_packed else rng.uniform(0, 2, (330, 300))
    y = np.where(rng.random((330, 3)) < 0.7, rng.normal(size=(330, 3)), np.nan)
    data, options = bg.load(y, counts, quiet=True), {"sweep": "block", "threads": 3}
    assert error_of(data, options=options) < 1e-5
    model, options = bg.Ridge(), {"sweep": "block", "tolerance": 0, "max_iterations": 2}
    one, three = (bg.fit(model, data, "pegs", seed=1, threads=n, **options) for n in (1, 3))
    np.testing.assert_allclose(three.gebv, one.gebv, atol=1e-6)


@pytest.mark.parametrize("kind", ["missing calls", "dosages", "tetraploid"])
def test_every_kind_of_call(kind):
    rng = np.random.default_rng(0)
    pheno, geno = toy_tables(missing=0.2, unphenotyped=3)
    changes = {
        "missing calls": geno,
        "dosages": (geno + rng.normal(0, 0.2, geno.shape)).clip(0, 2),
        "tetraploid": geno + rng.integers(0, 3, geno.shape),
    }
    geno = changes[kind].mask(rng.random(geno.shape) < 0.05).assign(constant=1.0)
    assert error_of(bg.load(pheno, geno, traits=["t1", "t2"], quiet=True)) < 1e-5


def test_no_fixed_effects_at_all():
    assert error_of(layout(missing=0.2), fixed="0") < 1e-5


def test_many_independent_traits_return_in_their_order():
    assert error_of(layout(traits=11, missing=0.2), independent=True) < 1e-5


def test_marker_effects_on_eigenvectors_are_those_on_markers():
    data = layout(**UNTIDY)
    model = bg.Ridge(variances=some_variances(bg.Ridge(), data))
    direct, rotated = (bg.fit(model, data, "pegs", eigenvectors=on) for on in (False, True))
    pd.testing.assert_frame_equal(direct.effects, rotated.effects, atol=1e-6)


@pytest.mark.parametrize("genetic", [np.ones((2, 2)), np.diag([1.0, 0.0])])
@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-14}])
def test_a_singular_covariance(genetic, options):
    variances = {"genetic_covariance": genetic, "residual_covariance": np.eye(2)}
    assert error_of(layout(missing=0.2), variances=variances, options=options) < 1e-5


def test_a_singular_covariance_is_reported_or_refused():
    model = bg.Ridge(
        variances={"genetic_covariance": np.ones((2, 2)), "residual_covariance": [1, 1]}
    )
    assert "singular" in said(bg.fit(model, layout(), "pegs").notices)
    with pytest.raises(InputError, match=r"conditional.*singular"):
        bg.fit(model, layout(), "pegs", sweep="conditional")
    with pytest.raises(InputError, match="eigenvalue_floor"):
        bg.fit(model, layout(), "pegs", eigenvalue_floor=0.1)
