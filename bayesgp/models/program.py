"""A user's own NumPyro function as a model."""

import inspect
import textwrap
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import Distribution, constraints

from bayesgp.data.dataset import Dataset
from bayesgp.data.design import Design
from bayesgp.models import tracing
from bayesgp.models.base import Model, once_per_data
from bayesgp.models.blocks.primitives import Tensor
from bayesgp.models.labels import standard_labels
from bayesgp.models.sites import Labels
from bayesgp.models.terms import RandomTerm
from bayesgp.models.tracing import Outline, ProgramFunction, Site
from bayesgp.runtime.errors import InputError
from bayesgp.runtime.messages import warn


class _Traced(NamedTuple):
    labels: Labels
    design: Design
    terms: list[RandomTerm]
    predicts: bool


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Program(Model):
    """Any NumPyro function of a `Dataset`. `bayesgp.fit` wraps a bare function in one.

    The function must record `gebv` (individuals x traits) or `effects` (markers x traits), as
    the genetic blocks do. Unless it records them itself, `predicted` is the mean of its
    likelihood, and `residual_variance` the variance of a likelihood on the real line.

    Args:
        function: Takes the data set, and observes its phenotypes.
        scale: Must be True if the function's genetic block has `scale=True`.
    """

    name: ClassVar[str] = "program"

    function: ProgramFunction

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fixed != "1" or self.random or self.priors or self.variances is not None:
            raise InputError(
                "Program takes no fixed, random, priors or variances: the function defines them."
            )

    def __call__(self, data: Dataset) -> None:
        sites = handlers.trace(self.function).get_trace(data)
        if "gebv" not in sites and "effects" in sites:
            markers = data.require_genotypes("The site 'effects'").centred(self.scale)
            self._check_shape("effects", sites["effects"], (markers.shape[1], len(data.traits)))
            numpyro.deterministic("gebv", jnp.matmul(markers.dense(), sites["effects"]["value"]))
        if (cells := _cell_distribution(sites, data)) is None:
            return
        if "predicted" not in sites and (mean := _mean(cells)) is not None:
            numpyro.deterministic("predicted", _per_cell(mean, data))
        known = sites.keys() & {"residual_variance", "residual_covariance"}
        if not known and (variance := _variance(cells)) is not None:
            at_unit_weight = _per_cell(variance, data) * data.weights
            average = jnp.mean(at_unit_weight, axis=0, where=data.observed)
            numpyro.deterministic("residual_variance", average)

    def prepare(self, data: Dataset) -> Dataset:
        if data.related_ids is not None:
            data.require_genotyped_individuals(repr(self))
        if not self._layout(data).predicts:
            warn(
                f"{self!r} does not say what it expects of each cell, so its predicted phenotypes "
                "are only an intercept plus the genetic values. Record 'predicted' (records x "
                "traits) with numpyro.deterministic, or use blocks.observe."
            )
        return data

    def labels(self, data: Dataset) -> Labels:
        return self._layout(data).labels

    def design(self, data: Dataset) -> Design:
        return self._layout(data).design

    def _lay_out_terms(self, data: Dataset) -> list[RandomTerm]:
        return self._layout(data).terms

    def features(self, data: Dataset) -> set[str]:
        return {"weights"} if data.is_weighted else set()

    def resolved_priors(self, data: Dataset) -> dict[str, Distribution]:
        latent = self._outline(data, constants=True).latent
        return {name: site["fn"] for name, site in latent.items() if not name.endswith("_raw")}

    def with_priors_of(self, data: Dataset) -> Model:
        held = tracing.held_priors(self.function, tracing.constant(self.resolved_priors(data)))
        return replace(self, function=held)

    def _equations(self) -> list[str]:
        try:
            return textwrap.dedent(inspect.getsource(self.function)).splitlines()
        except (OSError, TypeError):
            return []

    def options(self) -> dict[str, Any]:
        """The function by its name and source, which unlike its address outlast the process."""
        return {"function": self._title, "source": self._equations(), "scale": self.scale}

    @property
    def _title(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def __repr__(self) -> str:
        return f"Program({self._title}{', scale=True' if self.scale else ''})"

    def _outline(self, data: Dataset, constants: bool = False) -> Outline:
        shape = (len(data.ids), len(data.traits))
        light = tracing.supplied_markers(self, lambda sd, **_: jnp.broadcast_to(sd, shape))
        return tracing.outline(light, data, constants=constants)

    @once_per_data
    def _layout(self, data: Dataset) -> _Traced:
        outline = self._outline(data)
        terms = super()._lay_out_terms(data) if data.genotyped_ids is not None else []
        terms += [block["term"] for block in outline.arguments("random_effect")]
        designs = [block["design"] for block in outline.arguments("fixed_effects")]
        design = designs[0] if designs else data.design()
        labels = standard_labels(data, design, terms)
        self._check(outline, labels, data)
        labels.dims.update(_plate_dims(outline, labels, data))
        return _Traced(labels, design, terms, "predicted" in outline.sites)

    def _check(self, outline: Outline, labels: Labels, data: Dataset) -> None:
        if "gebv" not in outline.sites:
            raise InputError(
                f"{self!r} records no genetic values. Use blocks.genomic_effect or "
                "blocks.marker_effects, or record 'gebv' (individuals x traits) or 'effects' "
                "(markers x traits) with numpyro.deterministic."
            )
        if not any(site.get("is_observed") for site in outline.sites.values()):
            raise InputError(
                f"{self!r} observes nothing. End it with blocks.gaussian_likelihood or "
                "blocks.observe, or with a sample site that has obs=."
            )
        for block in outline.arguments("genomic_effect") + outline.arguments("marker_effects"):
            if block["scale"] != self.scale:
                raise InputError(
                    f"{self!r} has a genetic block with scale={block['scale']}. Pass it as "
                    f"bayesgp.models.Program(function=..., scale={block['scale']})."
                )
        sizes = _sizes(labels, data)
        for name, site in outline.sites.items():
            if site["type"] == "param":
                raise InputError(f"{self!r}: {name!r} is a numpyro.param. Give it a prior instead.")
            if name in labels.dims and all(dim in sizes for dim in labels.dims[name]):
                self._check_shape(name, site, tuple(sizes[dim] for dim in labels.dims[name]))

    def _check_shape(self, name: str, site: Site, expected: tuple[int, ...]) -> None:
        if np.shape(site["value"]) != expected:
            raise InputError(
                f"{self!r}: the site {name!r} has shape {np.shape(site['value'])}, and results "
                f"keep that name for one of shape {expected}. Reshape it, or rename it."
            )


def _sizes(labels: Labels, data: Dataset) -> dict[str, int]:
    return {dim: len(values) for dim, values in labels.coords.items()} | {"record": len(data.y)}


def _plate_dims(outline: Outline, labels: Labels, data: Dataset) -> dict[str, tuple[str, ...]]:
    """Plates name the dimensions of the sites in them, unless a name has another size here."""
    sizes, dims = _sizes(labels, data), {}
    for name, site in outline.sites.items():
        plates = sorted(site.get("cond_indep_stack", ()), key=lambda plate: plate.dim)
        fits = tuple(sizes.get(p.name, p.size) for p in plates) == np.shape(site["value"])
        if fits and site["type"] != "plate" and name not in labels.dims:
            dims[name] = tuple(plate.name for plate in plates)
    return dims


def _cell_distribution(sites: dict[str, Site], data: Dataset) -> Distribution | None:
    """The likelihood, if there is just one and it spans the empty cells too."""
    observed = tracing.likelihoods(sites)
    shapes = [data.y.shape, *([data.y.shape[:1]] if len(data.traits) == 1 else [])]
    if len(observed) == 1 and np.shape(observed[0]["value"]) in shapes:
        return tracing.unwrapped(observed[0]["fn"])
    return None


def _per_cell(values: Tensor, data: Dataset) -> Tensor:
    is_column = len(data.traits) == 1 and jnp.ndim(values) == 1
    return jnp.broadcast_to(values[:, None] if is_column else values, data.y.shape)


def _mean(cells: Distribution) -> Tensor | None:
    if isinstance(cells, dist.StudentT | dist.Cauchy):
        return cells.loc
    if isinstance(cells, dist.CategoricalProbs | dist.CategoricalLogits):
        return cells.probs @ jnp.arange(cells.probs.shape[-1])
    try:
        return cells.mean
    except NotImplementedError:
        return None


def _variance(cells: Distribution) -> Tensor | None:
    """Only on the real line is the variance in the same units as the genetic values."""
    if cells.support != constraints.real or isinstance(cells, dist.Cauchy):
        return None
    try:
        return jnp.where(jnp.isnan(cells.variance), jnp.inf, cells.variance)
    except NotImplementedError:
        return None
