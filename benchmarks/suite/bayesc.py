"""BayesC on mouse weight: `gibbs` beside BGLR and its BLRXy, and against the hardware."""

import time
import warnings
from collections.abc import Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bayesgp as bg
from bayesgp.inference.gibbs.markers.packing import pack
from bayesgp.inference.gibbs.markers.sweep import Mixture, Sweep
from bayesgp.inference.sampling.diagnostics import bulk_ess
from benchmarks import harness
from benchmarks.harness import Figure, isolated, real_data, run_peer, timed

# Iterations and burn-in, by π.
_LENGTHS = {0.01: (6000, 1000), 0.5: (1000, 200)}
_RECORDED_SECONDS = {"BGLR": 88.0, "BLRXy": 24.0}


class _Run(NamedTuple):
    rate: float
    ess: float
    note: str = ""


def run(full: bool) -> Iterator[Figure]:
    started = time.perf_counter()
    _fit(_mice(), None, draws=5, warmup=0)
    first = time.perf_counter() - started
    yield Figure(
        "first call", first, "s", "imports and compilation, or its cache; not counted below"
    )
    for pi in _LENGTHS:
        yield from _beside_peers(pi, full)
    yield from _against_hardware()
    if full:
        yield from _defaults()
        yield from _growth()


def _mice() -> bg.Dataset:
    folder = real_data() / "mice"
    return bg.load(folder / "phenotypes.csv", folder / "mice.bed", traits="weight", quiet=True)


def _fit(data: bg.Dataset, pi: float | None, kernel: str = "gibbs", **options: Any) -> bg.Fit:
    model = bg.BayesC(pi=pi, fixed="sex" if "sex" in data.table else "1")
    with warnings.catch_warnings(action="ignore", category=bg.ConvergenceWarning):
        return bg.fit(model, data, kernel, quiet=True, **{"seed": 1} | options)


def _own(pi: float, chains: int, iterations: int, warmup: int) -> tuple[_Run, pd.Series]:
    _fit(_mice(), pi, draws=5, warmup=0)
    lengths = {"draws": iterations - warmup, "warmup": warmup, "chains": chains}
    fit, seconds, _ = timed(partial(_fit, _mice(), pi, threads=chains, **lengths))
    draws = fit.group("posterior")["residual_variance"].values[..., 0]
    return _Run(chains * iterations / seconds, _ess_per_draw(draws)), fit.gebv["weight"]


def _ess_per_draw(draws: np.ndarray) -> float:
    return float(bulk_ess(draws)) / draws.size


def _peer(name: str, pi: float, full: bool) -> _Run | None:
    arguments = name, pi, *_LENGTHS[pi], real_data() / "upstream" / "mice.RData", "BayesC"
    repeats = 3 if pi == 0.01 else 1
    if full and (result := run_peer("BGLR", "bglr_bayesc.R", *arguments, repeats=repeats)):
        ess = _ess_per_draw(np.array([result["residual_variance"]]))
        return _Run(_LENGTHS[pi][0] / result["seconds"][0], ess, f"ESS per iteration {ess:.2f}")
    if pi == 0.01:
        return _Run(
            6000 / harness.scaled_baseline(_RECORDED_SECONDS[name]), np.nan, "scaled baseline"
        )
    return None


def _beside_peers(pi: float, full: bool) -> Iterator[Figure]:
    name, lengths = f"gibbs, pi = {pi}", [count // (1 if full else 6) for count in _LENGTHS[pi]]
    # In turns, so that both meet the same moods of the machine.
    pairs = [[_own(pi, chains, *lengths) for chains in (1, 2)] for _ in range(3 if full else 1)]
    (one, _), (two, gebv) = (
        sorted(runs, key=lambda run: run[0].rate)[len(runs) // 2]
        for runs in zip(*pairs, strict=True)
    )
    counted = f"{lengths[0]:,} iterations, with set-up and diagnostics"
    yield Figure(f"{name}: one chain", one.rate, "iterations/s", counted)
    yield Figure(f"{name}: two chains", two.rate, "iterations/s", "over both")
    yield Figure(f"{name}: two chains against one", two.rate / one.rate, "x")
    yield Figure(f"{name}: ESS per iteration", (one.ess + 2 * two.ess) / 3, "", "residual variance")
    for label, own, peer_name in (("one chain", one, "BGLR"), ("two chains", two, "BLRXy")):
        if peer := _peer(peer_name, pi, full):
            note = f"{peer_name}: {peer.rate:.0f} iterations/s, {peer.note}"
            yield Figure(f"{name}: {label} against {peer_name}", own.rate / peer.rate, "x", note)
    if full and pi == 0.01:
        peak = isolated(_own, pi, 2, *lengths).peak_gib
        yield Figure(f"{name}: peak memory", peak, "GiB", "two chains, the whole process")
        yield Figure(
            f"{name}: correlation with BGLR", gebv.corr(_reference()), "", "genetic values"
        )


@cache
def _reference() -> pd.Series:
    return pd.read_csv(real_data() / "reference/mice_bglr_bayesc_weight.csv", index_col="id").weight


def _against_hardware() -> Iterator[Figure]:
    data, rng = _mice(), np.random.default_rng(0)
    packed = pack(data.genotypes.centred())
    block, bandwidth = Sweep(packed, np.ones(len(data.y))), harness.bandwidth()
    for pi in _LENGTHS:
        arrays = np.zeros(len(packed.centre)), data.y[:, 0] - data.y.mean()
        prior = Mixture(pi, 8e-4 / pi)
        seconds = timed(partial(block.run, *arrays, rng, prior, 5.5), 101).seconds
        speed = packed.nbytes / seconds / 1e9
        yield Figure(f"sweep, pi = {pi}", 1e3 * seconds, "ms")
        share = f"{speed / bandwidth:.0%} of one thread's memory bandwidth, {bandwidth:.1f} GB/s"
        yield Figure(
            f"sweep, pi = {pi}: genotypes read", speed, "GB/s", f"at 2 bits a call; {share}"
        )


def _defaults() -> Iterator[Figure]:
    fits = [_fit(_mice(), None, seed=seed) for seed in (1, 2, 3)]
    sampled = sorted(fits, key=lambda fit: fit.seconds)[1]
    note = f"{sum(fit.converged for fit in fits)} of 3 seeds converged, after "
    note += ", ".join(
        f"{fit.info['iterations']:,} iterations in {fit.seconds:.0f} s" for fit in fits
    )
    yield Figure("gibbs, pi sampled, default settings", sampled.seconds, "s", note)
    _fit(bg.simulate(individuals=50, markers=50, traits=1, seed=1).data, None, "svd")
    for pi, label in ((0.01, "pi = 0.01"), (None, "pi by cross-validation")):
        fit = _fit(_mice(), pi, "svd")
        agreement = fit.gebv["weight"].corr(_reference() if pi else sampled.gebv["weight"])
        note = f"with REML; correlation {agreement:.3f} with {'BGLR' if pi else 'gibbs'}"
        yield Figure(f"svd, {label}", fit.seconds, "s", note)


def _growth() -> Iterator[Figure]:
    base = {"individuals": 300, "markers": 3000, "traits": 1}
    sizes = [base, *(base | {name: 10 * size} for name, size in base.items())]
    sets = [bg.simulate(**size, missing=0, seed=1).data for size in sizes]
    for kernel, options in (("gibbs", {"draws": 500, "warmup": 0, "chains": 1}), ("svd", {})):
        first, *others = (_fit(data, 0.01, kernel, **options).seconds for data in sets)
        for name, seconds in zip(base, others, strict=True):
            note = f"from {first:.2f} s at 300 x 3,000"
            yield Figure(f"{kernel}: ten times the {name}", seconds / first, "x", note)
