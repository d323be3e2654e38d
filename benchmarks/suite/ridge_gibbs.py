"""`gibbs`: wheat against BGLR, mice with cages or a mixture of terms, sparse maize, and growth."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import bayesgp as bg
from bayesgp.inference.gibbs.sampler import BlockSampler
from bayesgp.inference.sampling.diagnostics import bulk_ess
from bayesgp.inference.sampling.sampler import Warmup
from bayesgp.runtime.threads import limit_threads
from benchmarks.harness import Figure, bandwidth, isolated, real_data, run_peer, timed
from benchmarks.suite._factor_data import maize

_gibbs = partial(bg.fit, kernel="gibbs", seed=1, quiet=True)


def run(full: bool) -> Iterator[Figure]:
    small = bg.simulate(individuals=50, markers=100, traits=2, seed=1).data
    first = timed(lambda: _gibbs(bg.Ridge(), small, draws=4, warmup=4))
    yield Figure("First call", first.seconds, "s", "compiling, or loading compiled code; not below")
    yield from _growth(200 if full else 40)
    yield from _wheat(repeats=3 if full else 1)
    if full:
        yield from _mice()
        yield _to_convergence("Maize, 19 environments", bg.Ridge(), maize(real_data()))
        terms = ["genetic(id, effects=bayesc)", "dominance(id)", "cage"]
        model = bg.MixedModel(fixed="sex", random=terms)
        yield _to_convergence("Mice, BayesC with dominance and cage", model, _load_mice(["weight"]))


def _to_convergence(name: str, model: bg.MixedModel, data: bg.Dataset) -> Figure:
    fits = [_gibbs(model, data, seed=seed) for seed in (1, 2, 3)]
    note = f"{sum(fit.converged for fit in fits)} of 3 seeds converged, in "
    note += ", ".join(f"{fit.seconds:.0f} s" for fit in fits)
    return Figure(f"{name}, defaults", np.median([fit.seconds for fit in fits]), "s", note)


def _wheat(repeats: int) -> Iterator[Figure]:
    folder = real_data() / "wheat"
    runs = []
    for seed in range(1, repeats + 1):
        data = bg.load(folder / "yield.csv", folder / "markers.csv", quiet=True)
        fit = _gibbs(bg.Ridge(), data, seed=seed)
        sizes = bulk_ess(fit.group("posterior")["genetic_correlation"].values)
        runs.append((fit.seconds, np.nanmin(sizes) / fit.seconds, np.nanmean(sizes) / fit.seconds))
    seconds, least, mean = np.median(runs, axis=0)
    yield Figure("Wheat, defaults", seconds, "s", f"with set-up; converged: {fit.converged}")
    yield Figure("Wheat, genetic correlations", least, "ESS/s", f"the slowest; mean {mean:.0f}")
    for form in ("BRR", "RKHS"):
        if (peer := run_peer("BGLR", "bglr_multitrait.R", folder, form)) is None:
            yield Figure(f"Against BGLR {form}", np.nan, note="BGLR is not installed")
            continue
        draws = np.reshape(peer["correlations"], (1, -1, int(peer["pairs"][0])))
        rates = bulk_ess(draws) / peer["seconds"][0]
        note = (
            f"ESS/s of the slowest correlation; {mean / rates.mean():.0f} x on their mean. "
            f"Multitrait, 1 chain of 6,000: {peer['seconds'][0]:.0f} s, {rates.min():.2g} ESS/s"
        )
        yield Figure(f"Against BGLR {form}", least / rates.min(), "x", note)


def _load_mice(traits: list[str]) -> bg.Dataset:
    folder = real_data() / "mice"
    return bg.load(folder / "phenotypes.csv", folder / "mice.bed", traits=traits, quiet=True)


def _mice_problem() -> tuple[bg.Ridge, bg.Dataset]:
    data = _load_mice(["weight", "length"])
    return bg.Ridge(fixed="sex", random=["cage"], residual="unstructured"), data


def _fit_mice() -> dict[str, float]:
    return _gibbs(*_mice_problem()).info


def _mice() -> Iterator[Figure]:
    info, _, peak = isolated(_fit_mice)
    note = f"converged: {info['converged']}; least ESS {info['min_ess']:.0f}"
    yield Figure("Mice, 2 traits and cage, defaults", info["seconds"], "s", note)
    yield Figure("Mice, peak memory", peak, "GiB")

    sampler, rng = BlockSampler(*_mice_problem()), np.random.default_rng(1)
    state = sampler.init(rng)
    for iteration in range(100):
        state = sampler.step(state, rng, Warmup(iteration, 100))
    with limit_threads(1):
        seconds = timed(lambda: sampler.step(state, rng, None), repeats=101).seconds
    limit = 2 * 4 * len(sampler.data.ids) ** 2 / (bandwidth() * 1e9)
    note = f"{seconds * 1e3:.1f} ms, against reading the eigenvectors twice from memory"
    yield Figure(
        "Mice, an iteration's share of the hardware limit", 100 * limit / seconds, "%", note
    )


def _growth(draws: int) -> Iterator[Figure]:
    def seconds(sizes: dict[str, int]) -> float:
        data = bg.simulate(**sizes, seed=1).data
        return _gibbs(bg.Ridge(), data, draws=draws, warmup=draws).seconds

    sizes = {"individuals": 150, "markers": 2000, "traits": 2}
    base = seconds(sizes)
    note = f"150 x 2,000 x 2, 10% missing, {draws} + {draws} iterations"
    yield Figure("Base for growth", base, "s", note)
    for name, size in sizes.items():
        yield Figure(f"Ten times the {name}", seconds(sizes | {name: 10 * size}) / base, "x")
