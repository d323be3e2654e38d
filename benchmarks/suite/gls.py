"""GLS + SI beside the paper's other formulations, and its solvers beside each other."""

import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

import bayesgp as bg
from bayesgp.linalg.markers import MISSING, ArrayCalls
from benchmarks.harness import Figure, real_data, timed
from benchmarks.suite import _formulations as formulations
from benchmarks.suite._breeds import blas_seconds

_FORMULATIONS = {
    "SNP-BLUP": formulations.snp_blup,
    "standard GBLUP": formulations.standard_gblup,
    "compact GBLUP": formulations.compact_gblup,
}


def run(full: bool) -> Iterator[Figure]:
    tiny = _breeds(60, 100)
    compiling = timed(lambda: [_fit(tiny, solver=s) for s in ("cholesky", "markers", "pcg")])
    yield Figure("first fits", compiling.seconds, "s", "with compilation, or reading its cache")
    yield from _beside_formulations(*((1200, 1800) if full else (300, 500)))
    yield from _solvers(*((3000, 6000) if full else (600, 1000)))
    yield from _many_records(6000 if full else 1500)
    yield from _growth(540 if full else 135)
    yield from _mating(*((50, 2000) if full else (10, 200)))
    if full:
        yield from _mice()


def _breeds(records: int, markers: int, populations: int = 3):
    each, breeds = records // populations, populations - 1
    return bg.simulate_breeds(individuals=each, markers=markers, breeds=breeds, seed=1)


def _fit(simulation, uncertainty: bool = False, known: bool = True, **options) -> bg.Fit:
    model = bg.MultiPopulation(variances=simulation.parameters if known else None)
    return bg.fit(model, simulation.data, seed=1, quiet=True, uncertainty=uncertainty, **options)


def _with_peak(work: Callable[[], object]) -> tuple[object, float, float]:
    """The result, the seconds and the most MiB of arrays that were alive at once."""
    tracemalloc.start()
    measured = timed(work)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return measured.result, measured.seconds, peak / 2**20


def _beside_formulations(records: int, markers: int) -> Iterator[Figure]:
    simulation, size = _breeds(records, markers), f"{records:,} x {markers:,}"
    fit, _, peak = _with_peak(partial(_fit, simulation, solver="cholesky"))
    ours = timed(partial(_fit, simulation, solver="cholesky"), 3).seconds
    yield Figure(f"{size}: GLS + SI", ours, "s", f"{peak:,.0f} MiB of arrays")
    for name, solve in _FORMULATIONS.items():
        solution, seconds, peak = _with_peak(partial(solve, formulations.problem_of(simulation)))
        gap = (
            np.abs(solution.additive - fit.effects.to_numpy()).max()
            / np.abs(solution.additive).max()
        )
        note = f"{peak:,.0f} MiB; {seconds / ours:.3g}x the time; effects differ by {gap:.0e}"
        yield Figure(f"{size}: {name}", seconds, "s", note)


def _solvers(records: int, markers: int) -> Iterator[Figure]:
    simulation, size = _breeds(records, markers), f"{records:,} x {markers:,}"
    calls = simulation.genotypes.calls.read(slice(0, markers)).copy(order="F")
    calls[np.random.default_rng(1).random(calls.shape) < 0.01] = MISSING
    gaps = replace(simulation, genotypes=replace(simulation.genotypes, calls=ArrayCalls(calls)))
    for name, source in {"complete calls": simulation, "1% of calls missing": gaps}.items():
        seconds = np.median([_fit(source, solver="cholesky").seconds for _ in range(3)])
        note = f"{seconds / blas_seconds(records, markers):.2g}x the time of its BLAS operations"
        yield Figure(f"{size}: cholesky, {name}", seconds, "s", note)
    yield Figure(f"{size}: cholesky with by-products", _fit(simulation, True).seconds, "s")
    for name, options in {"pcg": {"solver": "pcg"}, "REML": {"known": False}}.items():
        fit = _fit(simulation, **options)
        yield Figure(f"{size}: {name}", fit.seconds, "s", f"{fit.info['iterations']} iterations")


def _many_records(records: int, markers: int = 200) -> Iterator[Figure]:
    simulation = _breeds(records, markers)
    for solver in ("markers", "cholesky"):
        seconds = _fit(simulation, solver=solver).seconds
        yield Figure(f"{records:,} x {markers}: {solver}", seconds, "s")


def _growth(records: int, markers: int = 1000) -> Iterator[Figure]:
    def seconds(*size: int) -> float:
        return _fit(_breeds(*size), solver="cholesky").seconds

    base = min(seconds(records, markers) for _ in range(2))
    larger = {
        "10x the records": (10 * records, markers),
        "10x the markers": (records, 10 * markers),
        "9x the populations": (records, markers, 27),
    }
    for name, size in larger.items():
        note = f"from {base:.2g} s at {records} x {markers:,} in 3 populations"
        yield Figure(f"time at {name}", seconds(*size) / base, "x", note)


def _mating(sires: int, dams: int, markers: int = 2000) -> Iterator[Figure]:
    fit = _fit(_breeds(3 * dams, markers), solver="pcg", tolerance=1e-3)
    parents = fit.gebv.index[:sires], fit.gebv.index[-dams:]
    plan = timed(lambda: bg.mate(fit, *parents, population="AxB", per_sire=2 * dams // sires))
    yield Figure(
        f"mating {sires} sires and {dams:,} dams", plan.seconds, "s", f"{markers:,} markers"
    )


def _mice() -> Iterator[Figure]:
    folder = real_data() / "mice"
    data = bg.load(folder / "phenotypes.csv", folder / "mice.bed", traits="weight", quiet=True)
    model = bg.MultiPopulation(fixed="sex", inbreeding=False)
    fit = bg.fit(model, data, uncertainty=False, quiet=True)
    yield Figure("mice: REML with dominance, from the genotypes", fit.seconds, "s")
    for part, gemma in {"marker": 7.0744, "dominance": 4.6955, "residual": 4.67085}.items():
        found = fit[f"{part}_covariance"].item() * (1 if part == "residual" else len(fit.effects))
        yield Figure(f"mice: {part} variance", found, "", f"{found:.5f}, and GEMMA has {gemma}")
