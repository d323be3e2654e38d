"""BayesC by `svd` on sequence data, from the file to breeding values.

The full size is that of Meuwissen et al. (2017). It writes 1.5 GB to disk.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import bayesgp as bg
from benchmarks.harness import Figure, gflops, isolated, median_run
from benchmarks.suite._sequence import sequence_files


def run(full: bool) -> Iterator[Figure]:
    size = (10_000, 531_836) if full else (1000, 20_000)
    paper = "the paper: 8.5 minutes for each of 20 chromosomes, and 25 for the overall SVD"
    yield from figures(*size, paper if full else "", segments=512)


def figures(individuals: int, markers: int, note: str, **options: Any) -> Iterator[Figure]:
    """With π = 0.01 as in the paper, and the variances from REML."""
    name = f"svd, {individuals:,} x {markers:,}"
    files = sequence_files(individuals, markers)
    (components, accuracy), seconds, peak = median_run(lambda: isolated(_fit, *files, options))
    yield Figure(f"{name}: time from the file", seconds / 60, "min", note)
    yield Figure(f"{name}: peak memory", peak, "GiB")
    yield Figure(f"{name}: components", components, "", "of the segments' SVDs, or the markers")
    yield Figure(f"{name}: accuracy", accuracy, "", "correlation with the true genetic values")
    share = 3 * individuals**2 * components / seconds / 1e9 / gflops()
    counted = f"of {gflops():.0f} GFlop/s, counting only its three n² x components products"
    yield Figure(f"{name}: share of the hardware limit", 100 * share, "%", counted)


def _fit(table: Path, bed: Path, options: dict[str, Any]) -> tuple[int, float]:
    data = bg.load(table, bed, traits="y", quiet=True)
    fit = bg.fit(bg.BayesC(pi=0.01, scale=True), data, "svd", quiet=True, **options)
    return fit.info["components"], fit.gebv["y"].corr(pd.read_csv(table, index_col="id")["truth"])
