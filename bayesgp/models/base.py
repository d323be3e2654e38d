"""What all models have in common."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import wraps
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast
from weakref import WeakKeyDictionary

import xarray as xr

from bayesgp.data.dataset import Dataset
from bayesgp.data.design import Design
from bayesgp.data.formulas import formula_columns
from bayesgp.linalg.markers import Markers
from bayesgp.linalg.mixed.system import MixedSystem
from bayesgp.models.labels import standard_labels
from bayesgp.models.residual import residual_term
from bayesgp.models.sites import Labels
from bayesgp.models.structures import Genetic, Levels, Structure
from bayesgp.models.structures.base import ID
from bayesgp.models.structures.levels import RandomEffect
from bayesgp.models.terms import RandomTerm, Term
from bayesgp.runtime.arrays import Array
from bayesgp.runtime.errors import InputError, listing, unknown
from bayesgp.runtime.messages import notify
from bayesgp.runtime.parts import Part

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from bayesgp.models.responses import Responses

TermLike = str | Structure | Term
Method = TypeVar("Method", bound=Callable[..., Any])


def once_per_data(method: Method) -> Method:
    """Keep what a model's method makes of a data set, for as long as both exist."""
    results: WeakKeyDictionary[Dataset, WeakKeyDictionary[Model, Any]] = WeakKeyDictionary()

    @wraps(method)
    def remembered(model: "Model", data: Dataset) -> Any:
        known = results.setdefault(data, WeakKeyDictionary())
        if model not in known:
            known[model] = method(model, data)
        return known[model]

    return cast(Method, remembered)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Model(Part):
    """A small immutable description of a model. Calling it on a `Dataset` runs its program.

    Args:
        fixed: A formula of fixed effects, such as `"sex + age"`. Each trait has its own
            coefficients and intercept.
        random: Random terms: columns, expressions such as `"rep:block"`, or their objects.
        scale: Whether markers are scaled to unit variance.
        priors: NumPyro distributions that replace default priors, by site name.
        variances: Known variances, under the keys of `summary.json`. Any others are estimated.
    """

    name: ClassVar[str]
    #: The features that every model of this name has, which its kernels need not list.
    inherent: ClassVar[tuple[str, ...]] = ()
    #: Whether it fits the populations that `load` was told of.
    takes_populations: ClassVar[bool] = False
    #: The identified sites on which `nuts` judges convergence; by default every small one.
    monitored: ClassVar[tuple[str, ...]] = ()
    #: Whether its genetic term can come from a pedigree.
    takes_pedigree: ClassVar[bool] = False

    fixed: str = "1"
    random: Sequence[TermLike] = ()
    scale: bool = False
    priors: "Mapping[str, Distribution]" = field(default_factory=dict)
    variances: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        self.require_members()
        given = [self.random] if isinstance(self.random, TermLike) else self.random or ()
        random = tuple(RandomEffect(entry) if isinstance(entry, str) else entry for entry in given)
        _require_distinct([_as_term(entry) for entry in random])
        object.__setattr__(self, "fixed", self.fixed or "1")
        object.__setattr__(self, "random", random)
        object.__setattr__(self, "priors", dict(self.priors or {}))
        if self.variances is not None:
            object.__setattr__(self, "variances", dict(self.variances))

    @abstractmethod
    def __call__(self, data: Dataset) -> None:
        """Run the NumPyro program."""

    def collapsed(self, data: Dataset) -> Callable[[Dataset], object] | None:
        """A program of the same posterior with effects integrated out, for `nuts` and `svi`."""
        return None

    def aligned(self, draws: dict[str, Array]) -> dict[str, Array]:
        """The draws, with the signs and orders that the posterior leaves open made to agree."""
        return draws

    def approximation_fault(self, data: Dataset, draws: Mapping[str, Array]) -> str:
        """What shows that these draws of an approximation miss the posterior, if anything does."""
        return ""

    @property
    def has_own_program(self) -> bool:
        """Whether a subclass replaced a built-in program, which its terms then do not describe."""
        owners = [cls for cls in type(self).__mro__ if "__call__" in vars(cls) and cls is not Model]
        is_built_in = [cls.__module__.startswith("bayesgp.") for cls in owners]
        return any(is_built_in) and not is_built_in[0]

    def describe(self, data: Dataset) -> str:
        """The equations, and the priors as they are resolved on this data set."""
        from bayesgp.models.description import describe

        data = self.prepare(data)
        priors, given = self.resolved_priors(data), self.given_priors(data)
        return describe(repr(self), self._equations(), priors, given)

    def _equations(self) -> list[str]:
        """The model as lines of text."""
        return []

    def _default_priors(self, data: Dataset) -> "dict[str, Distribution]":
        """The prior of each site that `priors` can replace, scaled to the data."""
        return {}

    def given_priors(self, data: Dataset) -> "dict[str, Distribution]":
        """Those of the model and of its terms, by site name."""
        given = dict(self.priors)
        declared = (*self.random, getattr(self, "residual", None))
        for term in (
            self.all_terms(data) if any(isinstance(e, Term | tuple) for e in declared) else ()
        ):
            for name, prior in term.priors.items():
                if given.setdefault(site := term.prior_site(name), prior) is not prior:
                    raise InputError(f"the prior {site!r} is given to both the model and its term.")
        return given

    def resolved_priors(self, data: Dataset) -> "dict[str, Distribution]":
        """The priors in force on this data set. Programs and samplers both read these."""
        defaults, given = self._default_priors(data), self.given_priors(data)
        for name in given:
            if name not in defaults:
                raise unknown("prior", name, defaults, type(self).__name__)
        return defaults | given

    def with_priors_of(self, data: Dataset) -> "Model":
        """The model with its priors held as they are on these data, whatever it is fitted to."""
        return replace(self, priors=self.resolved_priors(data))

    def prepare(self, data: Dataset) -> Dataset:
        """Check the data and lay it out as this model sees it. Doing so twice changes nothing."""
        if keeps_checks := self.keeps_ungenotyped([*data.columns, *data.traits]):
            data = data.with_ungenotyped()
        takes_pedigree = self.takes_pedigree and data.pedigree is not None
        if self.has_own_genetic_term and not takes_pedigree:
            data.require_genotyped_individuals(type(self).__name__, keeps_checks)
        if "population" in data.roles and not self.takes_populations:
            notify(
                f"{type(self).__name__} gives the populations in {data.roles['population']!r} no "
                "special role. Name the column in `fixed` to fit their means."
            )
        return data

    def _own_terms(self) -> list[Term]:
        """The terms that it has without their being named."""
        return [Term(Genetic())]

    def _correlates_traits(self) -> bool:
        return True

    def declared_terms(self, known: Collection[str] | None = None) -> list[Term]:
        """Every random term, the genetic one first. `known` are the table's columns."""
        named = [term for entry in self.random for term in _as_term(entry).expanded(known)]
        _require_distinct(terms := [*self._own_terms(), *named])
        genetic = [term for term in terms if term.structure.is_genetic][:1]
        return [*genetic, *(term for term in terms if term not in genetic)]

    def _structures(self, known: Collection[str] | None) -> list[Structure]:
        return [term.structure for term in self.declared_terms(known)]

    def columns(self, known: Collection[str] | None = None) -> list[str]:
        """The columns of the phenotype table that the model may use, which are no traits."""
        named = (name for structure in self._structures(known) for name in structure.columns)
        return [*formula_columns(self.fixed), *(name for name in named if name != ID)]

    def genotyped_columns(self, known: Collection[str]) -> list[str]:
        """The columns whose labels must have genotypes."""
        named = (name for term in self.declared_terms(known) for name in term.structure.genotyped)
        return list(dict.fromkeys(named))

    def keeps_ungenotyped(self, known: Collection[str]) -> bool:
        """Whether individuals without genotypes stay in the fit, to inform a field's trend."""
        return False

    def design(self, data: Dataset) -> Design:
        """The fixed effects, laid out on the data."""
        return data.design(self.fixed)

    @once_per_data
    def terms(self, data: Dataset) -> list[RandomTerm]:
        """Every random term laid out on the data, the genetic one first."""
        return self._lay_out_terms(data)

    def _lay_out_terms(self, data: Dataset) -> list[RandomTerm]:
        return [
            term.lay_out(
                data,
                scale=self.scale,
                correlated=self._correlates_traits(),
                is_genetic=position == 0 and term.structure.is_genetic,
            )
            for position, term in enumerate(self.declared_terms([*data.columns, *data.traits]))
        ]

    def genetic_term(self, data: Dataset) -> RandomTerm | None:
        """The term whose effects are the `gebv`."""
        return next((term for term in self.terms(data) if term.is_genetic), None)

    @property
    def has_own_genetic_term(self) -> bool:
        """Whether it has `genetic(id)` without that being named, as all but `MixedModel` do."""
        return bool(self._own_terms())

    def markers(self, data: Dataset) -> Markers | None:
        """The covariates Z of the genetic term, if that comes from markers."""
        term = self.genetic_term(data)
        return term.relationship.markers if term and term.relationship else None

    def given_parameters(self, data: Dataset) -> dict[str, Array]:
        """The structures' parameters that are known, by site."""
        return {}

    def random_terms(self, data: Dataset) -> list[RandomTerm]:
        """The terms other than the genetic one."""
        return [term for term in self.terms(data) if not term.is_genetic]

    def residual_term(self, data: Dataset) -> RandomTerm:
        return residual_term(data, correlated=False)

    def all_terms(self, data: Dataset) -> list[RandomTerm]:
        """The random terms, and last the residual."""
        return [*self.terms(data), self.residual_term(data)]

    def responses(self, data: Dataset) -> "Responses | None":
        """Each trait's family, if the model has families."""
        return None

    def is_gaussian(self, data: Dataset) -> bool:
        """Whether the phenotypes are normal given the covariances, as `system` describes them."""
        return False

    def system(self, data: Dataset) -> MixedSystem:
        raise InputError(f"{self!r} is not a Gaussian mixed model, so it has no closed form.")

    def features(self, data: Dataset) -> set[str]:
        """What a kernel must honour to fit this model to this data set."""
        declared, terms = self.declared_terms([*data.columns, *data.traits]), self.terms(data)
        named = declared[len(self._own_terms()) :]
        is_column = [isinstance(entry, RandomEffect) for entry in self.random]
        asked = {
            "random": any(not term.is_genetic for term in terms),
            "weights": data.is_weighted,
            "pedigree": data.pedigree is not None,
            "variances": self.variances is not None,
            "program": self.has_own_program,
            "expressions": not (self.has_own_genetic_term and all(is_column))
            or any(not isinstance(term.structure, RandomEffect | Levels) for term in named),
            "no genetic term": not any(term.is_genetic for term in terms),
            "coefficients": any(not term.has_one_effect for term in terms),
            "parameters": any(term.relation.parameters for term in terms),
            "marker prior": any(term.effects for term in terms),
            "factors": any(term.factors for term in terms),
        }
        return {feature for feature, present in asked.items() if present}

    def monitored_sites(self, data: Dataset) -> list[str]:
        return list(self.monitored)

    def labels(self, data: Dataset) -> Labels:
        """The named dimensions of the sites, and their coordinates."""
        labels, residual = (
            standard_labels(data, self.design(data), self.terms(data)),
            self.residual_term(data),
        )
        labels.dims.update(
            {residual.sites.parameter(p): ("trait",) for p in residual.relation.parameters}
        )
        return labels

    def completed(
        self, values: dict[str, Array], sd: dict[str, Array], data: Dataset
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """A fit's estimates and their standard deviations, with any that this model derives."""
        return values, sd

    def extra_groups(self, data: Dataset) -> dict[str, xr.Dataset]:
        """What a saved fit of this model must hold of the data, by the name of its group."""
        return {}

    def options(self) -> dict[str, Any]:
        """The arguments that this model was made with."""
        return {option.name: getattr(self, option.name) for option in fields(self)}

    def __repr__(self) -> str:
        defaults: dict[str, object] = {option.name: option.default for option in fields(self)}
        defaults["priors"] = {}
        changed = (
            f"{name}={_brief(value)}"
            for name, value in self.options().items()
            if _brief(value) != _brief(defaults[name])
        )
        return f"{type(self).__name__}({', '.join(changed)})"

    def __str__(self) -> str:
        from bayesgp.models.description import describe

        return describe(repr(self), self._equations(), self.priors, self.priors)


ModelLike = Model | Callable[[Dataset], object]


def as_model(model: ModelLike) -> Model:
    if isinstance(model, Model):
        return model
    if isinstance(model, type) or not callable(model):
        raise InputError(
            f"model must be one such as bayesgp.Ridge(), or a NumPyro function, not {model!r}."
        )
    return import_module("bayesgp.models.program").Program(function=model)


def _as_term(entry: TermLike) -> Term:
    return entry if isinstance(entry, Term) else Term(entry)


def _require_distinct(terms: Sequence[Term]) -> None:
    names = [term.name for term in terms]
    if twice := [term.name for k, term in enumerate(terms) if names[k] in names[:k]]:
        raise InputError(
            f"random effects need distinct names, and {listing(twice)} is there twice. Every model "
            "but MixedModel (--model mixed) has genetic(id) of itself."
        )


def _brief(value: object) -> str:
    """Priors and known variances are too long for a model's name, so only their keys are shown."""
    if isinstance(value, Mapping) and not any(isinstance(x, Part) for x in value.values()):
        return f"{{{', '.join(map(str, value)) if len(value) <= 3 else '...'}}}"
    return repr(value)
