"""PEGS on hundreds of simulated environments. At the full size, a run of bWGR takes minutes."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks import harness
from benchmarks.harness import Figure
from benchmarks.suite import _environments as trials

_BWGR_SECONDS = 340.0


def run(full: bool) -> Iterator[Figure]:
    trials.compile_sweeps()
    count = 200 if full else 40
    trial = trials.simulate_trial(trials.soy_genotypes(), count)

    def accuracy(gebv: np.ndarray) -> float:
        return float(trials.column_correlations(gebv, trial.values).mean())

    peer = trials.bwgr_pegs("soy-200", trial.data) if full else None
    for label, options in [("", {}), (", eigenvalue_floor=0.1", {"eigenvalue_floor": 0.1})]:
        fit = harness.timed(
            partial(trials.fit_afresh, trial.data, **options), 3 if full else 1
        ).result
        yield Figure(f"{count} environments{label}", fit.seconds, "s", trials.sweeps(fit))
        beside = f"bWGR: {accuracy(peer.gebv):.3f}" if peer else ""
        yield Figure("Accuracy", accuracy(fit.gebv.to_numpy()), note=beside)
        if full:
            seconds = peer.seconds if peer else harness.scaled_baseline(_BWGR_SECONDS)
            note = f"bWGR: {peer}" if peer else "scaled baseline"
            yield Figure("Speed-up over bWGR's PEGS", seconds / fit.seconds, "x", note)
        yield trials.share_of_blas(fit)
    if full:
        largest = harness.isolated(_fit, 400)
        yield Figure("400 environments", largest.result[0], "s", largest.result[1])
        yield Figure("Its peak memory", largest.peak_gib, "GiB", "whole process")


def _fit(count: int) -> tuple[float, str]:
    trials.compile_sweeps()
    fit = trials.fit_afresh(trials.simulate_trial(trials.soy_genotypes(), count).data)
    return fit.seconds, trials.sweeps(fit)
