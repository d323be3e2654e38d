"""REML on sparse trials in many environments: maize exactly, and soy by the iterative solver."""

from collections.abc import Iterator

import bayesgp as bg
from benchmarks import harness
from benchmarks.harness import Figure


def run(full: bool) -> Iterator[Figure]:
    maize = harness.timed(_maize, 3 if full else 1)
    yield Figure("Maize, 19 environments", maize.seconds, "s", maize.result)
    if full:
        soy = harness.median_run(lambda: harness.isolated(_soy))
        yield Figure("Soy, 18 environments", soy.seconds, "s", soy.result)
        yield Figure("Its peak memory", soy.peak_gib, "GiB", "whole process")


def _maize() -> str:
    folder = harness.real_data() / "maize"
    return _fit(folder / "yield.csv", kinship=folder / "kinship.csv")


def _soy() -> str:
    folder = harness.real_data() / "soy"
    return _fit(folder / "plots.csv", geno=folder / "soy.bed")


def _fit(table, **genetic) -> str:
    data = bg.load(table, traits="yield", env="env", quiet=True, **genetic)
    fit = bg.fit(bg.Ridge(), data, "reml", seed=1, quiet=True)
    note = f"{fit.info['iterations']} iterations of the solver {fit.info['solver']}"
    if errors := fit.info.get("monte_carlo_error"):
        note += f"; Monte Carlo error of a heritability up to {max(errors['heritability']):.2g}"
    return note if fit.converged else f"NOT converged after {note}"
