"""What the benchmarks share: figures, clocks, the machine's limits and the peers.

A benchmark is a module of `benchmarks.suite` with `run(full: bool) -> Iterator[Figure]`.
"""

import json
import multiprocessing
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

# The rate of the machine on which the recorded times of the peers were measured.
_BASELINE_GFLOPS = 126.0
_LONG_SECONDS = 300.0


class Figure(NamedTuple):
    name: str
    value: float
    unit: str = ""
    note: str = ""


class Measured(NamedTuple):
    result: Any
    seconds: float
    peak_gib: float = float("nan")


class NoDataError(Exception):
    """The benchmark needs the public data sets."""


def real_data() -> Path:
    if not os.environ.get("BAYESGP_DATA"):
        raise NoDataError("BAYESGP_DATA is not set")
    return Path(os.environ["BAYESGP_DATA"]).resolve()


def scratch() -> Path:
    """A folder for generated inputs. `BAYESGP_BENCHMARK_CACHE` keeps them between runs."""
    folder = Path(os.environ.get("BAYESGP_BENCHMARK_CACHE") or _temporary().name)
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@cache
def _temporary() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="bayesgp-benchmarks-")


def timed(function: Callable[[], Any], repeats: int = 1) -> Measured:
    def once() -> Measured:
        started = time.perf_counter()
        return Measured(function(), time.perf_counter() - started)

    return median_run(once, repeats)


def median_run(measure: Callable[[], Measured], repeats: int = 3) -> Measured:
    """The run with the median time, or the only one if that takes over five minutes."""
    runs = [measure()]
    runs += [measure() for _ in range(repeats - 1) if runs[0].seconds <= _LONG_SECONDS]
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def isolated(function: Callable[..., Any], *arguments: Any) -> Measured:
    """Run a module-level function in a fresh process, and take that process's peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def _with_peak(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Measured:
    measured = timed(lambda: function(*arguments))
    # Unlike getrusage, this figure starts afresh and does not inherit the parent's peak.
    kilobytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return measured._replace(peak_gib=int(kilobytes) / 2**20)


@cache
def gflops(dtype: str = "float32") -> float:
    """The rate of a product of two 4,000 x 4,000 matrices."""
    matrix = np.ones((4000, 4000), dtype)
    other = matrix.copy()
    return 2 * 4000**3 / min(timed(lambda: matrix @ other).seconds for _ in range(2)) / 1e9


@cache
def bandwidth() -> float:
    """Gigabytes a second that one thread reads from memory."""
    values = np.ones(2**26, np.int64)
    return values.nbytes / min(timed(values.max).seconds for _ in range(3)) / 1e9


def scaled_baseline(seconds: float) -> float:
    """A peer's recorded time, scaled to this machine, for when the peer is not installed."""
    return seconds * _BASELINE_GFLOPS / gflops()


def run_peer(
    package: str, script: str, *arguments: object, repeats: int = 1
) -> dict[str, list[float]] | None:
    """Run `peers/<script>`, or give `None` where its R package is not installed.

    The script reports by printing lines of `RESULT name number...`. A result is reused from
    `scratch()`, because some peers take many minutes. Of several `repeats`, it is the one with
    the median `seconds`.
    """
    words = [str(argument) for argument in arguments]
    record = scratch() / f"{'-'.join([script, *(Path(word).name for word in words)])}.json"
    if record.exists():
        return json.loads(record.read_text())
    check = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        return None
    command = ["Rscript", str(Path(__file__).parent / "peers" / script), *words]

    def once() -> Measured:
        output = subprocess.check_output(command, text=True, cwd=scratch())
        lines = [line.split()[1:] for line in output.splitlines() if line.startswith("RESULT")]
        results = {name: [float(number) for number in numbers] for name, *numbers in lines}
        return Measured(results, results.get("seconds", [0.0])[0])

    results = median_run(once, repeats).result
    record.write_text(json.dumps(results))
    return results
