"""The Gibbs sampler of FactorLMM against MegaLMM, and how its time grows."""

import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import bayesgp as bg
from bayesgp.inference.factor_gibbs.sampler import FactorSampler
from bayesgp.inference.sampling.diagnostics import bulk_ess
from bayesgp.runtime.threads import limit_threads, thread_count
from benchmarks.harness import Figure, gflops, isolated, real_data, run_peer, scaled_baseline, timed
from benchmarks.suite._factor_data import factor_trial, maize

_PEER_MAIZE_SECONDS, _PEER_MAIZE_ESS, _PEER_DENSE_SECONDS = 127.0, 360, 1.27


def run(full: bool) -> Iterator[Figure]:
    warnings.simplefilter("ignore")
    tiny = factor_trial(30, 6, 2, observed=np.random.default_rng(0).random((30, 6)) < 0.7).data
    first = timed(lambda: bg.fit(bg.FactorLMM(), tiny, warmup=5, draws=2, seed=1, quiet=True))
    yield Figure("First call", first.seconds, "s", "imports, and compiling or loading the loops")
    yield from _dense(full)
    yield from _growth()
    yield from _sparse(full)
    if full:
        yield from _largest()
        yield from _maize_to_convergence()
    yield from _maize(full)


def _iteration(data, factors, iterations, threads=1) -> float:
    """The median seconds of a sweep of one chain."""
    sampler, rng = (
        FactorSampler(bg.FactorLMM(factors=factors), data, threads=threads),
        np.random.default_rng(1),
    )
    state = sampler.init(rng)
    with limit_threads(1):
        return timed(lambda: sampler.step(state, rng, None), iterations).seconds


def _dense(full: bool) -> Iterator[Figure]:
    n, traits, factors = 665, 2000, 50
    seconds = _iteration(factor_trial(n, traits, 20).data, factors, 15 if full else 5)
    yield Figure("665 x 2,000, 50 factors: iteration", 1e3 * seconds, "ms", "one thread")
    peer = run_peer("MegaLMM", "megalmm.R", "dense", n, traits, factors) if full else None
    if peer:
        note = f"MegaLMM {peer['seconds'][0]:.2f} s, run beside on one thread"
        yield Figure(
            "... iterations per second against MegaLMM", peer["seconds"][0] / seconds, "x", note
        )
    if full:
        baseline = scaled_baseline(_PEER_DENSE_SECONDS)
        note = f"scaled baseline of {baseline:.2f} s on 2 cores"
        yield Figure("... against MegaLMM's recorded time", baseline / seconds, "x", note)
        work = 6 * n * traits * factors + (n + traits) * factors**3 / 3
        share = work / seconds / (1e9 * gflops("float64") / thread_count())
        yield Figure("... share of one core's matrix product rate", 100 * share, "%")


def _growth() -> Iterator[Figure]:
    base = _iteration(factor_trial(200, 500, 10).data, 20, 9)
    for name, size in (("traits", (200, 5000)), ("individuals", (2000, 500))):
        ratio = _iteration(factor_trial(*size, 10).data, 20, 5) / base
        yield Figure(f"Iteration at 10 times the {name}", ratio, "x", "from 200 x 500, 20 factors")


def _sparse(full: bool) -> Iterator[Figure]:
    """As in the paper's trial, each of four years tests its own lines in a quarter of the sites."""
    n, traits, rng = 2012 if full else 400, 108, np.random.default_rng(0)
    same_year = np.equal.outer(np.arange(n) % 4, np.arange(traits) % 4)
    observed = rng.random((n, traits)) < np.where(same_year, 0.42, 0.02)
    data = factor_trial(n, traits, 10, observed=observed).data
    started = time.perf_counter()
    sampler = FactorSampler(bg.FactorLMM(factors=50), data, subsets=0)
    state, set_up = sampler.init(rng), time.perf_counter() - started
    with limit_threads(1):
        seconds = timed(lambda: [sampler.step(state, rng, None) for _ in range(20)]).seconds / 20
    name = f"{n:,} x 108, {observed.mean():.0%} observed, 50 factors: iteration"
    yield Figure(name, 1e3 * seconds, "ms", f"one thread, after {set_up:.1f} s of set-up")


def _largest_run() -> tuple[float, float]:
    warnings.simplefilter("ignore")
    data = factor_trial(665, 20_843, 40).data
    fit = bg.fit(bg.FactorLMM(factors=100), data, warmup=2, draws=4, thin=1, seed=1, quiet=True)
    return _iteration(data, 100, 3, thread_count()), fit.seconds


def _largest() -> Iterator[Figure]:
    (seconds, whole), _, peak = isolated(_largest_run)
    yield Figure("665 x 20,843, 100 factors: iteration", seconds, "s", f"{thread_count()} threads")
    note = f"data, 2 chains of 6 iterations and results, in {whole:.0f} s"
    yield Figure("... peak memory of a fit", peak, "GiB", note)


def _maize_to_convergence() -> Iterator[Figure]:
    model, data = bg.FactorLMM(fixed="population"), maize(real_data())
    fits = [bg.fit(model, data, seed=seed, quiet=True) for seed in (1, 2, 3)]
    note = f"median of 3 seeds, of which {sum(fit.converged for fit in fits)} converged, in "
    note += ", ".join(f"{fit.seconds:.0f} s" for fit in fits)
    yield Figure("Maize with the defaults", np.median([fit.seconds for fit in fits]), "s", note)


def _maize(full: bool) -> Iterator[Figure]:
    """Effective draws of the held-out genetic values of one fold, per second of the whole fit."""
    data = maize(real_data())
    held = pd.read_csv(real_data() / "maize" / "folds.csv").query("fold == 1")
    cells = data.ids.get_indexer(held["id"]), pd.Index(data.traits).get_indexer(held["env"])
    hidden = np.zeros((len(data.ids), len(data.traits)), bool)
    hidden[cells] = True
    # Every second iteration is kept, as in the peer's run.
    options = {"warmup": 300, "draws": 1000 if full else 100, "thin": 2, "keep": "gebv"}
    model, training = (
        bg.FactorLMM(factors=15, fixed="population"),
        data.hiding(hidden[data.individual]),
    )
    fit = bg.fit(model, training, seed=1, quiet=True, **options)
    ess = bulk_ess(fit.group("posterior")["gebv"].values[:, :, *cells])
    rate = np.median(ess) / fit.seconds
    note = f"median {np.median(ess):.0f}, 10th percentile {np.quantile(ess, 0.1):.0f}"
    note += f", in {fit.seconds:.1f} s on {thread_count()} threads, warm-up included"
    yield Figure("Maize, 15 factors: ESS per second", rate, "", note)
    if not full:
        return
    if peer := run_peer("MegaLMM", "megalmm.R", "maize", real_data() / "maize", 1000):
        theirs = np.median(bulk_ess(np.reshape(peer["draws"], (1, -1, int(peer["cells"][0])))))
        note = f"MegaLMM run beside on one thread: ESS {theirs:.0f} in {peer['seconds'][0]:.0f} s"
        yield Figure("... against MegaLMM", rate * peer["seconds"][0] / theirs, "x", note)
    baseline = scaled_baseline(_PEER_MAIZE_SECONDS)
    note = f"scaled baseline: ESS {_PEER_MAIZE_ESS} in {baseline:.0f} s on 2 cores"
    yield Figure("... against MegaLMM's recorded run", rate * baseline / _PEER_MAIZE_ESS, "x", note)
