"""Fit a set of traits together: from a model's terms to sites in the traits' units."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bayesgp.data.dataset import Dataset
from bayesgp.data.design import INTERCEPT
from bayesgp.inference.gauss_seidel.effects import TermEffects, effects_of
from bayesgp.inference.gauss_seidel.iteration import iterate
from bayesgp.inference.gauss_seidel.options import Settings
from bayesgp.inference.gauss_seidel.path import VariancePath
from bayesgp.inference.gauss_seidel.records import Absorption, Records
from bayesgp.inference.gauss_seidel.reliability import error_sd
from bayesgp.inference.gauss_seidel.variances import Bending, Covariance, Estimator, bend
from bayesgp.linalg.spectrum import correlation
from bayesgp.models.base import Model
from bayesgp.models.terms import RandomTerm
from bayesgp.runtime.arrays import Floats
from bayesgp.runtime.errors import InputError, listing
from bayesgp.runtime.messages import notify, progress, warn
from bayesgp.runtime.threads import serial_blas

# A known Σ may be singular, and the sweeps need its inverse.
_KNOWN_FLOOR = 1e-7
_KNOWN_FLOOR_IN_TURN = 1e-4


class Solved(NamedTuple):
    """`bendings` are by the `label` of the term."""

    values: dict[str, Floats]
    sd: dict[str, Floats]
    changes: Floats
    settings: Settings
    bendings: dict[str, Bending]


def label(term: RandomTerm) -> str:
    return "genetic" if term.is_genetic else term.name


def fit_jointly(
    model: Model, data: Dataset, known: Mapping[str, Floats], settings: Settings
) -> Solved:
    """`known` holds the covariances that are given, by site."""
    settings, rng = settings.for_traits(len(data.traits)), np.random.default_rng(settings.seed)
    design, terms = model.design(data), model.all_terms(data)
    records, centred = Records(data, design), INTERCEPT in design.columns
    effects = [effects_of(term, records, centred, settings, rng) for term in terms[:-1]]
    _require_variation(effects, known, data)

    units = [*(records.unit * own.divisor**0.5 for own in effects), records.residual_unit]
    parts = [
        _standardised(term, known[term.sites.covariance], unit, settings.sweep)
        if term.sites.covariance in known
        else _estimator(term, own, records)
        for term, own, unit in zip(terms, [*effects, None], units, strict=True)
    ]
    settings = _attainable(settings, parts)
    path = VariancePath(parts, settings.eigenvalue_floor)
    with progress("Gauss-Seidel sweeps") as advance, serial_blas():
        changes = iterate(records, records.y, effects, path, settings, rng, advance)
    for position, estimator in path.estimators.items():
        if (bounded := estimator.at_bound(path.estimate[position])).any():
            warn(
                f"The {label(terms[position])} variance of "
                f"{listing(np.array(data.traits)[bounded])} was estimated as nil or negative, and "
                "is held just above 0. The heritability and correlations of such a trait need care."
            )

    values = _effect_sites(effects, records, path.estimate[-1])
    bendings: dict[str, Bending] = {}
    for term, covariance, unit in zip(terms, path.estimate, units, strict=True):
        values |= _covariance_sites(term, covariance, unit)
        bendings |= {label(term): covariance.bending} if covariance.bending else {}
    sd = {}
    if settings.samples:
        with serial_blas():
            sd = error_sd(records, effects, path.estimate, settings, rng)
    return Solved(values | dict(known), sd, changes, settings, bendings)


def _require_variation(
    effects: Sequence[TermEffects], known: Mapping[str, Floats], data: Dataset
) -> None:
    traits = np.array(data.traits)
    for own in effects:
        if own.term.is_genetic and (flat := ~own.diagonal.any(axis=0)).any():
            raise InputError(
                f"{data.source}: the individuals of {listing(traits[flat])} do not differ "
                "genetically once the fixed effects are fitted, so they say nothing on genetic "
                "effects. Leave out those traits, or the fixed effects that separate individuals."
            )
        if own.term.sites.covariance not in known and (alike := own.like_residual()).any():
            warn(
                f"No level of {own.term.name} has two records of {listing(traits[alike])}, so the "
                "data cannot tell its variance from the residual's. Only their sum is estimated."
            )


def _estimator(term: RandomTerm, effects: TermEffects | None, records: Records) -> Estimator:
    """Without `effects`, that of the residual."""
    correlated = term.correlated and term.n_traits > 1
    if effects is None:
        traces = records.shared_degrees if correlated else np.diag(records.degrees)
        return Estimator(traces, np.ones(term.n_traits), correlated)
    # The fixed effects may span all levels that a trait has. Its variance then stays at the bound.
    traces = effects.diagonal.sum(axis=0)
    whole = records.degrees / np.where(traces > 0, traces, records.degrees)
    return Estimator(np.outer(traces, traces > 0), whole, correlated, term.factors)


def _standardised(term: RandomTerm, known: Floats, unit: Floats, sweep: str) -> Covariance:
    sd = np.maximum(np.sqrt(np.diag(known)) / unit, 1e-12)
    floor = _KNOWN_FLOOR_IN_TURN if sweep == "conditional" else _KNOWN_FLOOR
    correlations, bending = bend(correlation(known), floor)
    if bending and sweep == "conditional":
        raise InputError(
            f"sweep='conditional' cannot solve for a {label(term)} covariance that is all but "
            f"singular (as correlations, its smallest eigenvalue is {bending.smallest:.2g}). Use "
            "another."
        )
    if bending:
        notify(
            f"The known {label(term)} covariance is singular. To solve for the effects, the "
            f"eigenvalues of its correlations were raised to {_KNOWN_FLOOR:g}."
        )
    return Covariance(correlations * np.outer(sd, sd))


def _attainable(settings: Settings, parts: Sequence[Covariance | Estimator]) -> Settings:
    """Rounding in Σ⁻¹β keeps the effects moving, the more so the nearer Σ is to singular."""
    for part in parts:
        if isinstance(part, Covariance):
            finest = np.finfo(float).eps / np.linalg.eigvalsh(correlation(part.matrix))[0]
            if settings.tolerance < finest:
                notify(f"With these variances, rounding allows a tolerance of only {finest:.1g}.")
                settings = settings._replace(tolerance=float(finest))
    return settings


def _effect_sites(
    effects: Sequence[TermEffects], records: Records, residual: Covariance
) -> dict[str, Floats]:
    sites, random = {}, np.zeros(records.shape)
    for own in effects:
        sites[own.term.sites.effects], by_marker = own.solution(records.unit)
        random += own.term.at_cells(sites[own.term.sites.effects])
        if own.term.is_genetic and by_marker is not None:
            sites["effects"] = by_marker
    fixed = records.coefficients(random, Absorption(records, residual.matrix))
    return sites | {"fixed_effects": fixed}


def _covariance_sites(term: RandomTerm, covariance: Covariance, unit: Floats) -> dict[str, Floats]:
    matrix = covariance.matrix * np.outer(unit, unit)
    if covariance.loadings is None:
        return {term.sites.covariance: matrix}
    root = covariance.loadings * np.sqrt(np.diag(matrix))[:, None]
    return {
        term.sites.covariance: matrix,
        f"{term.sites.prefix}_root": root,
        f"{term.sites.prefix}_specific": np.diag(matrix) - np.sum(root**2, axis=1),
    }
