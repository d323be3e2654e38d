"""The test that decides on annealed steps, on a target whose moments are known."""

import numpy as np
import pytest

from bayesgp.inference.gibbs.markers import annealing
from bayesgp.inference.sampling.diagnostics import bulk_ess


def walked(forgets, count=60_000):
    """Draws of a standard normal. As an annealed sweep's, each ratio is right only on average."""
    rng, x, draws = np.random.default_rng(1), 0.0, np.empty(count)
    walk = annealing.start_walks((), rng)
    for step in range(-1000, count):
        if forgets:
            annealing.forget(walk, rng)
        new, noise = x + walk[0], 3 * abs(walk[0])
        gain = (x * x - new * new) / 2 + noise * rng.normal() - noise**2 / 2
        x = new if annealing.decide(walk, gain, step + 1000 if step < 0 else None) else x
        draws[max(step, 0)] = x
    return draws


@pytest.mark.parametrize("forgets", [False, True])
def test_a_walk_keeps_its_target(forgets):
    draws = walked(forgets)
    for values, expected in (draws, 0.0), (draws**2, 1.0):
        assert abs(values.mean() - expected) < 4 * values.std() / bulk_ess(values[None]) ** 0.5


def test_a_walk_that_remembers_mixes_faster():
    assert bulk_ess(walked(False)[None]) > 1.5 * bulk_ess(walked(True)[None])


@pytest.mark.parametrize(("gain", "accepted"), [(1e9, True), (-np.inf, False), (np.nan, False)])
def test_extreme_ratios_leave_the_walk_finite(gain, accepted):
    walk = np.array([1.0, 0.2])
    assert annealing.decide(walk, gain, 3) is accepted
    assert np.isfinite(walk).all()
