"""Multi-environment trials on real genotypes, simulated as in Xavier & Habier (2022)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayesgp as bg
from bayesgp.data.dataset import Dataset
from bayesgp.data.genotypes import Genotypes
from bayesgp.data.readers.genotypes import read_genotypes
from bayesgp.linalg.products import matmul
from benchmarks.harness import Figure, gflops, real_data, run_peer, scratch, timed

_MOST_PEER_SWEEPS = 80


class Trial(NamedTuple):
    data: Dataset
    values: np.ndarray
    correlation: np.ndarray


class PeerFit(NamedTuple):
    seconds: float
    sweeps: int
    converged: bool
    gebv: np.ndarray

    def __str__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"{self.seconds:.3g} s, {state} in {self.sweeps} sweeps"


def soy_genotypes() -> Genotypes:
    return read_genotypes(real_data() / "soy" / "soy.bed")


def simulate_trial(
    genotypes: Genotypes,
    environments: int,
    heritability: float = 0.2,
    correlations: tuple[float, float] = (0.4, 0.6),
    missing: float = 0.1,
    seed: int = 1,
) -> Trial:
    """Every marker has an effect, and genetic correlations are uniform over a range."""
    rng = np.random.default_rng(seed)
    drawn = np.triu(rng.uniform(*correlations, (environments, environments)), 1)
    values, vectors = np.linalg.eigh(drawn + drawn.T + np.eye(environments))
    # Past some tens of environments such a matrix is indefinite.
    root = vectors * np.sqrt(np.maximum(values, 0.01))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    effects = rng.normal(size=(len(genotypes.markers), environments)) @ root.T
    genetic = matmul(genotypes.centred(), effects / np.sqrt(genotypes.variances.sum()))
    y = genetic + rng.normal(size=genetic.shape) * np.sqrt(1 / heritability - 1)
    y[rng.random(y.shape) < missing] = np.nan
    table = pd.DataFrame(y, columns=[f"env{k + 1}" for k in range(environments)])
    table.insert(0, "id", genotypes.ids)
    return Trial(bg.load(table, genotypes, quiet=True), genetic, root @ root.T)


def fit_afresh(
    data: Dataset, kernel: str = "pegs", model: bg.Ridge | None = None, **options
) -> bg.Fit:
    """A fit whose time includes all set-up, even the markers' means."""
    fresh = replace(data, genotypes=replace(data.genotypes), _shared={})
    fit = bg.fit(model or bg.Ridge(), fresh, kernel, seed=1, quiet=True, **options)
    if not fit.converged:
        raise RuntimeError(f"{fit!r} gives no figure to report.")
    return fit


def compile_sweeps() -> float:
    """The seconds of the first fits in a process."""
    tiny = bg.simulate(individuals=50, markers=60, traits=2, seed=1).data
    return timed(lambda: [fit_afresh(tiny, sweep=sweep) for sweep in ("marker", "block")]).seconds


def sweeps(fit: bg.Fit) -> str:
    return f"converged in {fit.info['iterations']} sweeps"


def share_of_blas(fit: bg.Fit) -> Figure:
    """A sweep needs two multiply-adds for each phenotype and marker."""
    work = 4 * fit.data.observed.sum() * len(fit.effects) * fit.info["iterations"]
    note = "the sweeps' own arithmetic over the whole time, against a float32 matrix product"
    return Figure("Share of the hardware limit", work / fit.seconds / 1e9 / gflops(), note=note)


def column_correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return pd.DataFrame(first).corrwith(pd.DataFrame(second)).to_numpy()


def bwgr_pegs(name: str, data: Dataset, standardise: bool = True) -> PeerFit | None:
    """bWGR's fit to the soy genotypes.

    It takes one value a cell, so repeats are averaged. Its stopping rule depends on the units,
    and is met soonest on standardised traits.
    """
    markers, phenotypes = scratch() / "soy-markers.f32", scratch() / f"{name}.csv"
    output = scratch() / f"{name}-bwgr.f32"
    if not markers.exists():
        data.relationship().markers.dense(np.float32).T.tofile(markers)
    cells = pd.DataFrame(data.y).groupby(data.individual).mean()
    cells, unit = cells.reindex(range(len(data.ids))), cells.std().to_numpy() if standardise else 1
    (cells / unit).to_csv(phenotypes, index=False, na_rep="NA")
    result = run_peer(
        "bWGR", "bwgr_pegs.R", markers, phenotypes, output, _MOST_PEER_SWEEPS, repeats=3
    )
    if result is None:
        return None
    gebv = np.fromfile(output, np.float32).reshape(len(data.traits), -1).T * unit
    converged = result["log_change"][0] < -4
    return PeerFit(result["seconds"][0], int(result["sweeps"][0]), converged, gebv)
