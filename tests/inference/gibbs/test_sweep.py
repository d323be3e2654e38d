"""The packed genotypes and the compiled sweep, against dense algebra."""

import numpy as np
import pytest
from scipy.stats import norm

from bayesgp.inference.gibbs.markers.packing import pack
from bayesgp.inference.gibbs.markers.sweep import Mixture, Sweep, product
from bayesgp.linalg.markers import MISSING, ArrayCalls, Markers, call_moments


def markers_of(kind, n=300, m=40):
    rng = np.random.default_rng(0)
    calls = rng.binomial(4 if kind == "tetraploid" else 2, rng.uniform(0.05, 0.95, m), (n, m))
    gaps = rng.random((n, m)) < {"complete": 0, "many gaps": 0.4, "linked": 0.002}.get(kind, 0.04)
    for marker in range(1, m if kind == "linked" else 0):
        copy = calls[:, marker - 1] if marker % 3 else 2 - calls[:, marker - 1]
        calls[:, marker] = np.where(rng.random(n) < 0.02, calls[:, marker], copy)
    if kind == "dosages":
        calls = np.where(gaps, np.nan, calls * rng.uniform(0.8, 1, (n, m))).astype(np.float32)
    else:
        calls = np.where(gaps, MISSING, calls).astype(np.int8)
    held = ArrayCalls(calls)
    return Markers(held, call_moments(held)[0], rng.uniform(0.5, 2, m), rng.permutation(n)[9:])


def assert_sweep_is_exact(markers, weights, y, prior, variance, backwards=False):
    rng, z = np.random.default_rng(1), markers.dense()
    block = Sweep(pack(markers), weights)
    start = rng.normal(size=z.shape[1]) * (rng.random(z.shape[1]) < 0.5) * y.std() / 10
    effects, residual = start.copy(), y - z @ start
    scores = block.run(effects, residual, rng, prior, variance, backwards)

    seen, expected = start.copy(), np.empty(len(start))
    for j in range(len(start))[:: -1 if backwards else 1]:
        seen[j] = 0.0
        expected[j] = z[:, j] @ (weights * (y - z @ seen))
        seen[j] = effects[j]
    size = np.abs(y - z @ effects).max()
    noise = np.sqrt(weights**2 @ z**2) * size
    assert np.all(np.abs(scores * variance - expected) < 1e-3 * noise)
    np.testing.assert_allclose(
        residual[weights > 0], (y - z @ effects)[weights > 0], 0, 1e-5 * size
    )
    np.testing.assert_allclose(product(block.markers, effects), z @ effects, 0, 1e-5 * size)
    assert (effects != start).any()


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize(
    "kind", ["complete", "linked", "few gaps", "many gaps", "tetraploid", "dosages"]
)
def test_a_sweep_sees_the_residual_of_the_effects_so_far(kind, backwards):
    markers, rng = markers_of(kind), np.random.default_rng(2)
    weights = rng.uniform(0.2, 5, 291) * (rng.random(291) < 0.9)
    assert_sweep_is_exact(markers, weights, rng.normal(size=291), Mixture(0.2, 0.1), 2.0, backwards)


def test_near_copies_are_linked_whichever_allele_they_count():
    assert set(pack(markers_of("linked")).links.signs) == {-1, 0, 1}
    assert not pack(markers_of("complete")).links.signs.any()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    y = np.random.default_rng(2).normal(size=291) * unit
    assert_sweep_is_exact(markers_of("few gaps"), np.ones(291), y, Mixture(1.0, unit**2), unit**2)


def test_a_residual_that_outgrows_16_bits_is_rounded_anew():
    markers = markers_of("complete")
    block, z = Sweep(pack(markers), np.ones(291)), markers.dense()
    effects, residual = np.zeros(40), np.full(291, 1e-6)
    scores = block.run(effects, residual, np.random.default_rng(0), Mixture())
    expected = [z[:, j] @ (1e-6 - z[:, :j] @ effects[:j]) for j in range(40)]
    np.testing.assert_allclose(scores, expected, atol=1e-3 * np.std(expected))


def test_the_largest_sums_do_not_overflow():
    calls = np.full((70_000, 1), 2, np.int8)
    packed = pack(Markers(ArrayCalls(calls), np.zeros(1), np.ones(1), np.arange(len(calls))))
    block, rng = Sweep(packed, np.ones(len(calls))), np.random.default_rng(0)
    scores = block.run(np.zeros(1), np.ones(len(calls)), rng, Mixture())
    assert scores[0] == pytest.approx(140_000, rel=1e-4)


@pytest.mark.parametrize(("kind", "bits"), [("complete", 2), ("few gaps", 4), ("many gaps", 8)])
def test_calls_take_at_most_a_byte(kind, bits):
    assert pack(markers_of(kind, n=1289)).nbytes * 8 <= bits * 1280 * 40


@pytest.mark.parametrize("kind", ["linked", "few gaps", "dosages"])
def test_some_of_the_packed_markers_are_swept_as_if_alone(kind):
    markers, some = markers_of(kind), np.array([1, 2, 3, 7, 9, 10, 39])
    y, z = np.random.default_rng(0).normal(size=291), markers.dense()[:, some]
    block = Sweep(pack(markers).take(some), np.ones(291))
    scores = block.run(np.zeros(7), y.copy(), np.random.default_rng(0), Mixture(1e-12, 1e-9))
    np.testing.assert_allclose(scores, y @ z, atol=0.02)


@pytest.mark.parametrize(
    "prior",
    [
        Mixture(0.1, 0.05),
        Mixture(0.2, 0.05, 0.0, ((0.6, 0.3, 0.1), (0.01, 0.1, 1.0))),
        Mixture(np.linspace(0.02, 0.5, 40), np.linspace(0.01, 0.1, 40), np.tile([0, 0.2], 20)),
    ],
    ids=["one slab", "classes", "means"],
)
def test_markers_are_included_with_the_probabilities_that_it_reports(prior):
    markers, rng = markers_of("complete"), np.random.default_rng(3)
    block, z = Sweep(pack(markers), np.ones(291)), markers.dense()
    y = z[:, :8] @ np.linspace(0, 0.3, 8) + rng.normal(size=291)
    effects, residual, surplus, variance = np.zeros(40), y.copy(), np.zeros(40), np.zeros(40)
    for _ in range(3000):
        scores = block.run(effects, residual, rng, prior)
        chance = block.inclusion(scores, prior, 1.0)
        surplus, variance = surplus + (effects != 0) - chance, variance + chance * (1 - chance)
    assert np.all(np.abs(surplus) < 4.5 * np.sqrt(variance + 1))
    assert abs(surplus.sum()) < 4 * np.sqrt(variance.sum())

    error = 1 / np.sum(z**2, axis=0)
    slab = prior.pi * sum(
        share * norm.pdf(scores * error, prior.mean, np.sqrt(error + ratio * prior.slab_variance))
        for share, ratio in zip(*prior.classes, strict=True)
    )
    odds = slab / norm.pdf(scores * error, 0.0, np.sqrt(error))
    np.testing.assert_allclose(chance, odds / (odds + 1 - prior.pi), 1e-4)
    expected = np.log(odds + 1 - prior.pi).sum()
    assert block.log_evidence(scores, prior, 1.0) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("pi", [1e-6, 0.3, 1.0])
def test_the_evidence_keeps_its_digits_over_scores_of_any_size(pi):
    markers = markers_of("complete")
    block, scores = Sweep(pack(markers), np.ones(291)), np.geomspace(1e-3, 1e4, 40)
    error = 1 / block.squares
    slab = norm.logpdf(scores * error, 0.4, np.sqrt(error + 0.05))
    odds = np.log(pi) + slab - norm.logpdf(scores * error, 0.0, np.sqrt(error))
    terms = np.logaddexp(odds, np.log(1 - pi)) if pi < 1 else odds
    prior = Mixture(pi, 0.05, 0.4)
    np.testing.assert_allclose(block.inclusion(scores, prior, 1.0), np.exp(odds - terms), 1e-10)
    assert block.log_evidence(scores, prior, 1.0) == pytest.approx(terms.sum(), rel=1e-12)
