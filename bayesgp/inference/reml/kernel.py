"""The kernel `reml`: exact variances, effects and their uncertainty for any Gaussian terms."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from bayesgp.data.dataset import Dataset
from bayesgp.inference.kernel import Work, planned_by
from bayesgp.inference.reml import findings
from bayesgp.inference.reml.errors import StandardErrors
from bayesgp.inference.reml.optimiser import MAX_ITERATIONS, TOLERANCE, check_stopping, maximise
from bayesgp.inference.reml.solution import Piece, Report, joined, sample_bytes
from bayesgp.linalg.mixed.covariance import CovarianceSolver
from bayesgp.linalg.mixed.iterative import PROBES, Iteration
from bayesgp.linalg.mixed.plans import is_huge
from bayesgp.linalg.mixed.projection import Solver
from bayesgp.linalg.mixed.schedule import Batch, Schedule
from bayesgp.linalg.mixed.system import MixedSystem
from bayesgp.models.base import Model
from bayesgp.models.system import project
from bayesgp.models.terms import RandomTerm
from bayesgp.results.estimates import Estimates
from bayesgp.runtime.arguments import as_count, as_switch
from bayesgp.runtime.errors import InputError
from bayesgp.runtime.memory import require_memory
from bayesgp.runtime.messages import notify
from bayesgp.runtime.tasks import map_tasks
from bayesgp.runtime.threads import serial_blas, serial_numpy

# In a smaller fit, the threads of NumPy's and SciPy's BLAS only get in each other's way.
_THREADED_OPERATIONS = 3e10


def _work(
    model: Model,
    data: Dataset,
    form: str = "auto",
    samples: int | None = None,
    uncertainty: bool | None = None,
    **_: object,
) -> Work:
    report = _report(model, data, mixed := model.system(data), samples, uncertainty)
    schedule = schedule_of(mixed, form, _iteration(mixed, report))
    steps = [f"average information on {mixed.n_unknowns} unknowns"] * bool(mixed.n_unknowns)
    memory = schedule.memory + sample_bytes(report.samples, data)
    return Work([*steps, "prediction of all effects"], schedule.forms, memory, schedule.operations)


@planned_by(_work)
def reml(
    model: Model,
    data: Dataset,
    *,
    seed: int,
    form: str = "auto",
    samples: int | None = None,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    probes: int = PROBES,
    uncertainty: bool | None = None,
) -> Estimates:
    """Average-information REML, and best linear unbiased prediction at its estimates.

    Args:
        seed: For the conditional draws. Only the iterative solver's estimates depend on it.
        form: The solver: `"eigen"`, `"covariance"`, `"equations"`, `"marker"`, `"sparse"` or
            `"iterative"`. By default the cheapest, and the last only where no other will do.
        samples: Conditional draws to keep, which give predictions of new individuals their
            standard deviations. By default up to 100.
        tolerance: Stop once a step promises a smaller rise in the log-likelihood.
        max_iterations: Stop there in any case, with a warning.
        probes: The random vectors from which the iterative solver estimates its traces.
        uncertainty: Whether effects get standard deviations, reliabilities and draws. By default
            they do, unless all variances are given and a term has over 500,000 levels.
    """
    check_stopping(tolerance, max_iterations)
    report = _report(model, data, mixed := model.system(data), samples, uncertainty)
    iteration = _iteration(mixed, report, seed, as_count("probes", probes, 8))
    schedule, work = schedule_of(mixed, form, iteration), f"reml on {len(mixed.y):,} phenotypes"
    needed = schedule.memory + sample_bytes(report.samples, data)
    require_memory(needed, work, findings.smaller_jobs(model, data))
    findings.report_cost(work, schedule.operations, model, data)
    job = Job(report, seed, tolerance, max_iterations)
    return solve(mixed, schedule, job, model.all_terms(data), data.traits)


def _report(
    model: Model, data: Dataset, mixed: MixedSystem, samples: int | None, uncertainty: bool | None
) -> Report:
    if uncertainty is None and is_huge(mixed) and not (mixed.n_unknowns or samples):
        notify(
            "With so many levels, standard deviations and reliabilities take far longer than the "
            "values, so they are left out. The option uncertainty=true asks for them."
        )
    elif uncertainty is None or as_switch("uncertainty", uncertainty):
        return Report.of(model, data, samples)
    if samples:
        raise InputError("reml: samples are part of the uncertainty, which was switched off.")
    return replace(Report.of(model, data, 0), with_errors=False)


def _iteration(
    mixed: MixedSystem, report: Report, seed: int = 0, probes: int = PROBES
) -> Iteration:
    """Nothing is simulated for a mere solution."""
    return Iteration(seed, probes if report.with_errors or mixed.n_unknowns else 0)


def schedule_of(
    mixed: MixedSystem,
    form: str | Sequence[str] = "auto",
    iteration: Iteration | None = None,
    *,
    whole: bool = False,
) -> Schedule:
    """The solvers and their cost, with nothing large allocated. `whole` keeps traits together."""
    separable, iteration = mixed.is_separable(), iteration or Iteration()
    if not mixed.n_unknowns:
        return Schedule(mixed, separable and not whole, 2, form, iteration=iteration)
    # Typical counts of iterations, with the standard deviations of the effects as two more.
    count = 8 if separable else min(6 + 2 * mixed.n_traits, 40)
    return Schedule(
        mixed, separable and not whole, count, form, estimating=True, iteration=iteration
    )


@dataclass(frozen=True)
class Job:
    """What is to be done with each solver."""

    report: Report
    seed: int
    tolerance: float = TOLERANCE
    max_iterations: int = MAX_ITERATIONS


class _Part(NamedTuple):
    traits: slice
    pieces: list[Piece]
    log_likelihood: float
    likelihood_error: float
    facts: dict[str, Any]
    search: findings.Search | None
    monte_carlo: list[Piece]


def solve(
    mixed: MixedSystem,
    schedule: Schedule,
    job: Job,
    terms: Sequence[RandomTerm],
    traits: Sequence[str],
) -> Estimates:
    """Estimate what is unknown, and predict every effect."""
    if mixed.n_unknowns:
        findings.require_variation(mixed, traits)
    # A single batch stays here, so that the workers of a cluster can share its markers.
    work, batches = partial(_solve_batch, job), schedule.batches
    results = map_tasks(work, batches) if len(batches) > 1 else map(work, batches)
    parts = sorted(chain.from_iterable(results), key=lambda part: part.traits.start)
    estimates = joined((piece for part in parts for piece in part.pieces), terms)
    details = {"form": schedule.forms, "solver": schedule.forms}
    if np.isfinite(log_likelihood := sum(part.log_likelihood for part in parts)):
        details |= findings.likelihood_facts(log_likelihood, mixed)
    estimates = replace(estimates, details=details)
    if searches := [part.search for part in parts if part.search is not None]:
        estimates = findings.with_searches(estimates, searches, traits)
    if not (facts := [part.facts for part in parts if part.facts]):
        return estimates
    errors: dict[str, Any] = joined((x for part in parts for x in part.monte_carlo), terms).sd
    errors["log_likelihood"] = float(np.linalg.norm([part.likelihood_error for part in parts]))
    if job.report.with_errors and job.report.genetic:
        # That of `simulated_error_variance`, at its largest.
        errors["reliability"] = 0.5 / np.sqrt(2 * facts[0]["probes"])
    return findings.with_iterations(estimates, facts, errors)


def _solve_batch(job: Job, batch: Batch) -> list[_Part]:
    with serial_blas() if batch.plan.operations < _THREADED_OPERATIONS else nullcontext():
        return [_solve(job, traits, solver) for traits, solver in batch.solvers()]


def _solve(job: Job, traits: slice, solver: Solver) -> _Part:
    rng, report = np.random.default_rng([job.seed, traits.start]), job.report
    pieces: list[Piece] = []
    monte_carlo: list[Piece] = []
    if solver.mixed.n_unknowns:
        with serial_numpy() if isinstance(solver, CovarianceSolver) else nullcontext():
            optimum = maximise(solver, tolerance=job.tolerance, max_iterations=job.max_iterations)
        projection, errors = optimum.projection, StandardErrors(optimum)
        search = findings.Search.of(traits, optimum, errors)
        pieces += report.errors(errors, projection.mixed, traits)
        if projection.score_errors is not None:
            monte_carlo += report.errors(StandardErrors(optimum, True), projection.mixed, traits)
    else:
        projection, search = project(solver, {}), None
    pieces = [*report.solution(projection, traits, rng), *pieces]
    likelihood = projection.log_likelihood, projection.likelihood_error
    return _Part(traits, pieces, *likelihood, projection.facts(), search, monte_carlo)
