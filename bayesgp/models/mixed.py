"""The general model: fixed effects, any random terms, and a family."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from bayesgp.data.dataset import Dataset
from bayesgp.linalg.mixed.system import MixedSystem
from bayesgp.models.base import Model, TermLike, once_per_data
from bayesgp.models.families import Family, GaussianFamily, as_family
from bayesgp.models.field import Ungenotyped, check_plots
from bayesgp.models.fixed_prior import trait_sd
from bayesgp.models.marker_groups import Annotation, as_annotation
from bayesgp.models.residual import as_residual, check_residual, residual_term, split_residual
from bayesgp.models.responses import Families, Responses, prepared
from bayesgp.models.sites import GENETIC, Labels
from bayesgp.models.structures import Genetic, Structure
from bayesgp.models.system import mixed_system
from bayesgp.models.terms import RandomTerm, Term
from bayesgp.models.variances import check_coverage, read_variances
from bayesgp.runtime.arguments import as_switch
from bayesgp.runtime.arrays import Floats
from bayesgp.runtime.errors import InputError, listing
from bayesgp.runtime.messages import notify

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MixedModel(Model):
    """Fixed effects, the random terms that are named and no others, and a family.

    Args:
        random: Expressions such as `"genetic(id)"` and `"rep/block"`, or their objects.
        residual: `"unstructured"` lets the residuals of one record's traits be correlated. An
            expression such as `"ar1(row):ar1(col)"` correlates those of records. A list has both.
        family: The distribution of a phenotype given its effects: `"gaussian"`, `"student"`,
            `"binary"`, `"ordinal"`, `"poisson"`, `"negative-binomial"` or a `Family`. A mapping
            gives each trait its own; those that it leaves out are Gaussian.
        independent: Makes the traits independent in every random term.
        marker_groups: A file or table of markers and their groups, or a mapping. Each group has
            its own variance and π in the genetic term, and its own heritability.
        fixed_markers: Names of markers whose effects are not shrunk. They count in the genetic
            values, and not in the genetic variance.

    `fixed`, `scale`, `priors` and `variances` are those of every `Model`.

    Example:
        >>> import bayesgp as bg
        >>> data = bg.simulate(individuals=100, markers=200, traits=1, seed=1).data
        >>> model = bg.MixedModel(random=["genetic(id)", "family"])
        >>> list(bg.fit(model, data, "reml", quiet=True).variance_shares.index)
        ['genetic(id)', 'family', 'residual']
    """

    name: ClassVar[str] = "mixed"
    takes_pedigree: ClassVar[bool] = True

    fixed: str = field(default="1", kw_only=False)
    random: Sequence[TermLike] = field(default=(), kw_only=False)
    residual: TermLike | Sequence[TermLike] = field(default="diagonal", kw_only=False)
    family: str | Family | Mapping[str, str | Family] = field(default="gaussian", kw_only=False)
    independent: bool = False
    marker_groups: Annotation | None = None
    fixed_markers: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "family", self._families)
        object.__setattr__(self, "independent", as_switch("independent", self.independent))
        object.__setattr__(self, "residual", as_residual(self.residual))
        object.__setattr__(self, "marker_groups", as_annotation(self.marker_groups))
        fixed = self.fixed_markers or ()
        fixed = fixed.split(",") if isinstance(fixed, str) else fixed
        object.__setattr__(self, "fixed_markers", tuple(map(str, fixed)))

    @property
    def _families(self) -> Families:
        if isinstance(self.family, Mapping):
            return {str(trait): as_family(own) for trait, own in self.family.items()}
        return as_family(self.family)

    @once_per_data
    def responses(self, data: Dataset) -> Responses:
        return Responses(self._families, data, self.fixed)

    def __call__(self, data: Dataset) -> None:
        from bayesgp.models.blocks import gaussian_likelihood
        from bayesgp.models.blocks.effects import coefficients
        from bayesgp.models.blocks.records import family_likelihood
        from bayesgp.models.blocks.residual import correlated_likelihood
        from bayesgp.models.blocks.terms import effects

        priors, terms = self.resolved_priors(data), self.terms(data)
        responses = self.responses(data)
        drawn = self._variance_parameters(data, priors)

        fixed = coefficients(responses.working, self.fixed, priors["fixed_effects"])
        predictor = self.design(data).mean(fixed)
        for term in terms:
            predictor += term.at_cells(effects(term, drawn[term.name]))
        if (residual := self.residual_term(data)).structure is not None:
            correlated_likelihood(data, predictor, residual, drawn[residual.name])
        elif responses.is_gaussian:
            gaussian_likelihood(data, predictor, drawn["residual"].root)
        else:
            family_likelihood(data, responses, predictor, drawn["residual"].root, priors)

    def _variance_parameters(self, data: Dataset, priors: "dict[str, Distribution]") -> Any:
        from bayesgp.models.blocks.terms import variance_parameters

        return variance_parameters(self._sampling_order(data), priors, self.known(data))

    def _sampling_order(self, data: Dataset) -> list[RandomTerm]:
        return self.all_terms(data)

    def collapsed(self, data: Dataset) -> Callable[[Dataset], object] | None:
        """The program with its largest term integrated out, where the records allow it."""
        from bayesgp.models import eigenbasis
        from bayesgp.models.blocks.effects import coefficients
        from bayesgp.models.blocks.terms import effects

        summed = eigenbasis.integrable(self.terms(data), data)
        if summed is None or self.features(data) & {"family", "censored", "program", "residual"}:
            return None
        basis = eigenbasis.Eigenbasis(data, self.fixed, summed)

        def program(data: Dataset) -> None:
            priors = self.resolved_priors(data)
            drawn = self._variance_parameters(data, priors)
            fixed = coefficients(data, self.fixed, priors["fixed_effects"])
            others = [
                term.at_cells(effects(term, drawn[term.name]))
                for term in self.terms(data)
                if term is not summed
            ]
            basis.likelihood(fixed, others, drawn[summed.name].root, drawn["residual"].root)

        return program

    def _own_terms(self) -> list[Term]:
        return []

    def _correlates_traits(self) -> bool:
        return not self.independent

    @once_per_data
    def residual_term(self, data: Dataset) -> RandomTerm:
        term = residual_term(data, *split_residual(self.residual, data.columns))
        held = self.responses(data).held_sd
        return term if np.isnan(held).all() else replace(term, held_sd=held)

    def _structures(self, known: Collection[str] | None) -> list[Structure]:
        residual = split_residual(self.residual, known).term
        return super()._structures(known) + ([residual.structure] if residual else [])

    def keeps_ungenotyped(self, known: Collection[str]) -> bool:
        return any(structure.coordinates for structure in self._structures(known))

    def _lay_out_terms(self, data: Dataset) -> list[RandomTerm]:
        terms = super()._lay_out_terms(data)
        if self.marker_groups is not None or self.fixed_markers:
            terms[:1] = [self._with_marker_groups(terms, data)]
        if data.ungenotyped and any(term.is_heritable for term in terms):
            terms.append(Term(Ungenotyped()).lay_out(data, correlated=False))
        return terms

    def _with_marker_groups(self, terms: list[RandomTerm], data: Dataset) -> RandomTerm:
        option = "fixed_markers" if self.marker_groups is None else "marker_groups"
        data.require_genotypes(option)
        is_able = terms and terms[0].sites == GENETIC and hasattr(terms[0].relation, "markers")
        if not is_able or getattr(self, "factors", None):
            raise InputError(
                f"{option} is for the markers of a genetic term with one effect and no factors, "
                "such as genetic(id)."
            )
        unit, annotation = trait_sd(self.responses(data).working), as_annotation(self.marker_groups)
        return terms[0].with_marker_groups(data, annotation, self.fixed_markers, unit)

    def _check_effects(self, term: RandomTerm, data: Dataset) -> None:
        assert term.effects is not None
        given = self.given_priors(data)
        own = term.effect_parameters if given else {}
        term.effects.check({n: given[term.site(n)] for n in own if term.site(n) in given})
        if term.sites.covariance in self.known(data) and (
            term.correlated or term.has_realised_variance
        ):
            raise InputError(
                f"variances: that of {term.name} cannot be given, because with "
                + (
                    "correlated traits it follows from their shared markers. Leave it out, or make "
                    "the traits independent (independent=True, --option independent=true)."
                    if term.correlated
                    else "groups or a horseshoe it follows from the effects. Leave it out."
                )
            )
        if term.n_traits > 1 and not (term.correlated or self.independent):
            notify(
                f"{term.name} takes the traits as independent. Of the marker priors, bayesb and "
                "bayesc correlate them, where there are no marker groups and no pedigree."
            )

    def known(self, data: Dataset) -> dict[str, Floats]:
        """The covariances and structures' parameters that `variances` gives, by site."""
        return read_variances(self.variances or {}, self.all_terms(data), data.traits, self.scale)

    def given_parameters(self, data: Dataset) -> dict[str, Floats]:
        return {site: value for site, value in self.known(data).items() if value.ndim == 1}

    def system(self, data: Dataset) -> MixedSystem:
        """The model as matrices, with every term and the phenotypes taken as normal."""
        return mixed_system(data, self.design(data), self.all_terms(data), self.known(data))

    def is_gaussian(self, data: Dataset) -> bool:
        return not self.features(data) & {"marker prior", "family", "censored", "program"}

    def prepare(self, data: Dataset) -> Dataset:
        data = super().prepare(data)
        for declared in self.declared_terms([*data.columns, *data.traits]):
            if isinstance(declared.structure, Genetic):
                data = declared.structure.usable(data)
        data = prepared(self._families, data)
        self._check_families(data)
        for term in self.terms(data):
            if term.effects is not None:
                self._check_effects(term, data)
        for structure in self._structures([*data.columns, *data.traits]):
            if structure.coordinates:
                check_plots(structure, data)
        check_residual(self.all_terms(data), data, self.responses(data).is_gaussian)
        if self.variances is not None:
            terms, known = self.all_terms(data), self.known(data)
            check_coverage(self.variances, terms, known, self.has_own_genetic_term)
        return data

    def _check_families(self, data: Dataset) -> None:
        families = self.responses(data).families
        takes_offset = any(family.link == "log" for family in families)
        if "offset" in self.fixed and self.design(data).offset is not None and not takes_offset:
            raise InputError(
                "an offset(...) is for the families poisson and negative-binomial. For another "
                "trait, subtract it from the records, or fit it as a covariate."
            )
        lacking = {family.name for family in families if not family.has_normal_residual}
        if lacking and len(families) > 1 and self.residual_term(data).correlated:
            raise InputError(
                f"the family {listing(sorted(lacking))} has no normal residual to correlate with "
                "another trait's. Leave the residual diagonal. A random term with a level for each "
                "record can take up what its traits share."
            )

    def features(self, data: Dataset) -> set[str]:
        families = self.responses(data).families
        several, terms, known = len(data.traits) > 1, self.all_terms(data), self.known(data)
        asked = {
            "unstructured": several and terms[-1].correlated,
            "residual": terms[-1].structure is not None,
            "independent": several and self.independent,
            "some variances": bool(known)
            and any(t.sites.covariance not in known and not t.is_held for t in terms),
            "family": (is_other := any(type(f) is not GaussianFamily for f in families)),
            "other family": is_other and not all(f.has_information for f in families),
            "marker groups": self.marker_groups is not None or bool(self.fixed_markers),
            "censored": data.censoring is not None,
        }
        return super().features(data) | {feature for feature, on in asked.items() if on}

    def _default_priors(self, data: Dataset) -> "dict[str, Distribution]":
        from bayesgp.models import priors

        responses, known = self.responses(data), self.known(data)
        fixed = priors.fixed_effects_prior(
            responses.working, self.fixed, linked=responses.is_latent
        )
        defaults: priors.Priors = {"fixed_effects": fixed}
        for term in self.all_terms(data):
            defaults |= priors.term_priors(term, responses.working, known)
        return defaults | responses.default_priors()

    def labels(self, data: Dataset) -> Labels:
        (dims, coords), own = super().labels(data), self.responses(data).labels()
        return Labels(dims | own.dims, coords | own.coords)

    def monitored_sites(self, data: Dataset) -> list[str]:
        sites = ["heritability", "genetic_correlation", "fixed_effects", "gebv"]
        sites += self.responses(data).starts
        for term in self.all_terms(data):
            sites += [term.sites.covariance, *map(term.site, term.effect_parameters)]
            sites += map(term.sites.parameter, term.relation.parameters)
        return sites

    def _equations(self) -> list[str]:
        terms = self.declared_terms()
        between = "diagonal" if self.independent else "unstructured"
        lines = [
            " + ".join(["y = Xb", *(f"u[{term.name}]" for term in terms), "e"]),
            f"X: {self.fixed}, with coefficients b for each trait",
        ]
        for term in terms:
            if term.effects is None:
                lines.append(f"u[{term.name}] ~ Normal(0, C ⊗ K), C {between} between traits")
            else:
                lines.append(f"u[{term.name}] = Zβ for each trait, β {term.effects.describe()}")
        if any(term.structure.is_genetic for term in terms):
            lines.append(
                f"genetic: K is the kinship, or ZZ'/c from {'scaled' if self.scale else 'centred'} "
                "markers Z, whose variances sum to c; with a pedigree it is A, or single-step's H"
            )
        unstructured, residual = split_residual(self.residual, None)
        between = "unstructured" if unstructured else "diagonal"
        if type(families := self._families) is not GaussianFamily:
            named = families.items() if isinstance(families, Mapping) else [("y", families)]
            lines[0] = lines[0].replace("y =", "η =").removesuffix(" + e")
            lines += [f"{y} ~ {own.name}, given η by the {own.link} link" for y, own in named]
            return lines + ["normal residuals are correlated within a record"] * unstructured
        if residual is None:
            return [*lines, f"e ~ Normal(0, R / weight) in each record, R {between}"]
        return [*lines, f"e ~ Normal(0, R ⊗ K / weight), R {between} and K {residual.name}"]
