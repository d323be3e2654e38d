"""The block of a term with an effect prior: single-marker Gibbs, as in Habier et al. (2011)."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from bayesgp.inference.gibbs.block import Block, Shared, Sites, Step
from bayesgp.inference.gibbs.markers import annealing
from bayesgp.inference.gibbs.markers.packing import ADVICE, PackedMarkers, pack
from bayesgp.inference.gibbs.markers.parameters import Parameters, State
from bayesgp.inference.gibbs.markers.sweep import Mixture, Sweep, product
from bayesgp.inference.gibbs.markers.windows import Windows
from bayesgp.inference.gibbs.problem import Problem
from bayesgp.inference.gibbs.scales import draw_factor
from bayesgp.inference.sampling.sampler import Warmup
from bayesgp.linalg.markers import ArrayCalls, Markers
from bayesgp.models.effect_priors import LOCAL_SITE, EffectPrior
from bayesgp.models.terms import RandomTerm
from bayesgp.results.estimates import Estimates
from bayesgp.runtime.arrays import Array, Floats, Ints
from bayesgp.runtime.errors import InputError

# This share of iterations takes genetic values from the effects, so rounding does not add up.
_REFRESH = 0.02
# Where π or other shares mix slowest, an iteration has two annealed sweeps, and seldom a plain one.
_PLAIN_SWEEPS = 0.2
_MILD_FACTOR = 1.1
# A known standard deviation of 0 becomes this share of the trait's, so that its effects exist.
_SMALLEST_SD = 1e-8
_PARTS = ("prior", "scale", "anneal", "sweep")


class MarkerBlock(Block):
    """Group by group and trait by trait: the prior's parameters, and a sweep of the markers."""

    advice = ADVICE
    _kind: type[Parameters] = Parameters

    def __init__(self, term: RandomTerm, problem: Problem, windows: Windows | None) -> None:
        assert term.effects is not None
        if type(term.effects).__call__ is not EffectPrior.__call__:
            raise InputError(
                f"gibbs cannot sweep {term.name}: {type(term.effects).__name__} has program lines "
                "of its own. Describe it by `mixture` and `local_variance` instead, or use nuts."
            )
        self._term, self._windows, self._has_spike = term, windows, term.effects.has_spike
        self._is_plain = term.is_plain
        self._prior = self._kind(term, problem)
        groups = term.groups_of_markers
        self._members = [own for own in (*groups.members, groups.fixed) if len(own)]
        self._sd_site, self._n_markers = f"{term.sites.prefix}_sd", len(groups.codes)
        self.terms, self.large = (term.name,), (term.sites.effects, term.site("effects"))
        self.monitored = (*map(term.site, term.effect_parameters), self._sd_site)
        self.monitored += ("group_heritability",) * bool(groups.names)
        self.monitored += (term.sites.covariance,) * term.correlated
        self.can_scale = self._prior.sd_prior is not None
        self.calls = term.markers.shape[0] * self._n_markers
        self.memory = self.calls / 4 * min(len(self._members), 2)
        self.memory += 80.0 * term.n_traits * self._n_markers
        if not term.is_plain:
            self.memory += 16.0 * problem.observed.shape[1] * self._n_markers

    @property
    def description(self) -> str:
        groups = f" in {count} groups" if (count := len(self._members)) > 1 else ""
        return f"{self._term.name}: a sweep of {self._n_markers:,} markers{groups}, one at a time"

    def prepare(self, problem: Problem) -> None:
        super().prepare(problem)
        slots = self._term.slots
        self._codes = np.stack([problem.take(slot.codes) for slot in slots], axis=1)
        self._scales = np.stack([problem.take(np.asarray(slot.values)) for slot in slots], axis=1)
        cells = np.hstack([self._codes, self._scales]).transpose(0, 2, 1)[problem.observed]
        distinct, rows = np.unique(cells, axis=0, return_inverse=True)
        self._rows = np.zeros(problem.observed.shape, int)
        self._rows[problem.observed] = rows
        codes, scales = np.hsplit(distinct, 2)
        self._all_markers, recorded = self._pack(codes.astype(int), scales)
        self._everyone = self._recorded = [self._all_markers.take(own) for own in self._members]
        if recorded is not self._all_markers:
            self._recorded = [recorded.take(own) for own in self._members]
        totals = [self._totals(trait, weights) for trait, weights in enumerate(problem.weights)]
        kinds = {x.tobytes(): x for x in totals}
        sweeps = {key: [Sweep(z, x) for z in self._recorded] for key, x in kinds.items()}
        self._sweeps = [sweeps[x.tobytes()] for x in totals]
        # Where every level has a residual, its genetic value follows from that.
        self._sees_everyone = [recorded is self._all_markers and x.all() for x in totals]
        self._prior.prepare(len(codes))
        # Scores give the probabilities later, unless another step changes what they rest on.
        self._keeps_scores = not (self._prior.moves or problem.weights_vary)

    def _pack(self, codes: Ints, scales: Floats) -> tuple[PackedMarkers, PackedMarkers]:
        """The markers of the levels that `_codes` counts, and those of these sums of levels."""
        everyone = pack(markers := self._term.markers)
        if not self._term.is_plain:
            return everyone, pack(_summed(markers, codes, scales))
        is_same = len(codes) == markers.shape[0]
        return everyone, everyone if is_same else pack(markers.take(codes[:, 0]))

    def _at_cells(self, trait: int, values: Floats) -> Floats:
        if self._is_plain:
            return values[self._codes[trait, 0]]
        return (values[self._codes[trait]] * self._scales[trait]).sum(axis=0)

    def _totals(self, trait: int, weights: Floats) -> Floats:
        return np.asarray(np.bincount(self._rows[trait], weights, self._recorded[0].n_rows), float)

    def init(self, shared: Shared, rng: np.random.Generator) -> State:
        term, sd, groups = self._term, self.problem.start_sd(self._term), self._prior.groups
        sites: Sites = {term.site("effects"): np.zeros((self._n_markers, len(sd)))}
        if prior := self._prior.sd_prior:
            sites[self._sd_site] = prior.allowed(sd * rng.lognormal(0.0, 0.4, len(sd)), rng)
        for name, prior in self._prior.sampled.items():
            guesses = np.exp(
                rng.uniform(np.log(0.003), np.log(0.5), (len(groups.members), len(sd)))
            )
            sites[term.site(name)] = np.array([prior.allowed(row, rng) for row in guesses])
        sites[term.site("group_share")] = rng.dirichlet(np.full(len(groups.members), 5.0), len(sd))
        state = self.from_sites(sites, shared, rng)
        # A first sweep, so that no variance is drawn from effects that are all 0.
        for group, trait in np.ndindex(state.variances.shape):
            self._update(group, trait, ["sweep"], state, shared, rng, None)
        return state

    def from_sites(
        self, sites: Mapping[str, Array], shared: Shared, rng: np.random.Generator
    ) -> State:
        term, unit, prior = self._term, self.problem.unit, self._prior
        whole = np.asarray(sites[term.site("effects")], float)
        effects = [np.array(whole[own].T, order="C") for own in self._members]
        each = zip(self._everyone, effects, strict=True)
        values = np.array([[product(z, row) for row in own] for z, own in each])
        shared.residuals[:] -= [self._at_cells(*each) for each in enumerate(values.sum(axis=0))]
        local = np.broadcast_to(sites.get(term.site(LOCAL_SITE), 1.0), whole.shape)
        local = local[:, : len(unit) * prior.has_local]
        if (known := self.problem.known.get(term.sites.covariance)) is None:
            sd = np.array(sites[self._sd_site], float)
        else:
            sd = np.maximum(np.sqrt(known.diagonal()), _SMALLEST_SD * unit)
        sd = sd * np.sqrt(sites.get(term.site("group_share"), np.ones((1, 1))).T)
        state = State(
            effects,
            values,
            [0 * own for own in effects],
            np.ones((len(effects), len(unit))),
            [np.array(local[own].T, float, order="C") for own in self._members],
            sd,
            {name: np.array(sites[term.site(name)], float, ndmin=2) for name in prior.sampled},
            annealing.start_walks((*sd.shape, len(prior.moves)), rng),
            {},
        )
        names = {"pleiotropy": term.site("pleiotropy"), "cholesky": f"{term.sites.prefix}_cholesky"}
        prior.start(state, {name: sites[x] for name, x in names.items() if x in sites}, rng)
        return state

    def step(
        self, state: State, shared: Shared, rng: np.random.Generator, warmup: Warmup | None
    ) -> State:
        for group in range(len(self._members)):
            parts = _PARTS
            if self._prior.sampled and group < len(state.sd) and rng.random() > _PLAIN_SWEEPS:
                parts = "prior", "scale", "anneal", "anneal"
            for trait in range(self._term.n_traits):
                self._update(group, trait, parts, state, shared, rng, warmup)
        return state

    def reversible_steps(self) -> list[Step]:
        """A sweep or an annealed step is reversible because it then takes either direction."""
        parts = [part for part in _PARTS if part != "anneal" or self._prior.moves]
        return [
            partial(self._update, group, trait, [part])
            for group, trait in np.ndindex(len(self._members), self._term.n_traits)
            for part in (parts if group < len(self._prior.groups.members) else ["sweep"])
        ]

    def scale(self, state: State, trait: int, factor: float) -> None:
        for table in (*state.effects, *state.values, state.sd.T):
            table[trait] *= factor

    def scale_density(self, state: State, trait: int, factor: float) -> float:
        assert self._prior.sd_prior is not None
        sd = math.hypot(*state.sd[:, trait]) * factor
        density = self._prior.sd_prior(sd, trait) + math.log(sd)
        if count := len(widths := self._prior.groups.fixed_sd):
            standard = state.effects[-1][trait] * factor / widths[:, trait]
            density += count * math.log(factor) - standard @ standard / 2
        return density

    def _update(
        self,
        group: int,
        trait: int,
        parts: Sequence[str],
        state: State,
        shared: Shared,
        rng: np.random.Generator,
        warmup: Warmup | None,
    ) -> State:
        problem, prior, weights = self.problem, self._prior, shared.weights[trait]
        (residuals,), variances = shared.conditional(slice(trait, trait + 1), problem.correlated)
        effects, values = state.effects[group][trait], state.values[group, trait]
        before, variance = self._at_cells(trait, values), variances.item()
        markers = self._everyone[group]
        is_random = group < len(state.sd)
        if is_random and "prior" in parts:
            prior.draw(state, group, trait, rng)
        if is_random and "scale" in parts and prior.sd_prior:
            weighted, density = before * weights, prior.sd_density(state, group, trait)
            information = float(weighted @ before) / variance
            score = float(weighted @ residuals) / variance + information
            factor = draw_factor(state.sd.item(group, trait), information, score, density, rng)
            state.sd[group, trait] *= factor
            effects *= factor
            # A large factor would magnify the rounding that the genetic values have accumulated.
            values[:] = product(markers, effects) if factor > _MILD_FACTOR else factor * values
            residuals = residuals - (factor - 1) * before

        anneals = parts.count("anneal") if is_random and prior.moves else 0
        if anneals or "sweep" in parts:
            sweep = self._sweeps[trait][group]
            if problem.weights_vary:
                sweep = Sweep(sweep.markers, self._totals(trait, weights))
            means = sweep.row_means(self._rows[trait], weights * residuals)
            total = (
                values + means if self._sees_everyone[trait] and rng.random() > _REFRESH else None
            )
            mixture = prior.mixture(state, group, trait)
            for _ in range(anneals):
                records = sweep, means, variance
                mixture = self._anneal(state, group, trait, mixture, records, rng, warmup)
            if "sweep" in parts:
                backwards = bool(problem.is_corrected.any()) and rng.random() < 0.5
                scores = sweep.run(effects, means, rng, mixture, variance, backwards)
                if self._has_spike and not self._keeps_scores:
                    scores = sweep.inclusion(scores, mixture, variance)
                state.pip[group][trait], state.variances[group, trait] = scores, variance
            values[:] = product(markers, effects) if total is None else total - means
        change = self._at_cells(trait, values) - before
        shared.residuals[trait] -= change * problem.observed[trait]
        return state

    def _anneal(
        self,
        state: State,
        group: int,
        trait: int,
        mixture: Mixture,
        records: tuple[Sweep, Floats, float],
        rng: np.random.Generator,
        warmup: Warmup | None,
    ) -> Mixture:
        """An annealed step of one of the parameters. Gives the prior that then holds."""
        prior, walks, (sweep, means, variance) = self._prior, state.walks[group, trait], records
        move, effects = self._choose(walks, rng), state.effects[group][trait]
        changes, gain = prior.propose(state, group, trait, prior.moves[move], walks.item(move, 0))
        if gain > -math.inf:
            both = mixture, prior.mixture(state, group, trait, **changes)
            moved = effects.copy(), means.copy()
            gain += annealing.sweep_between(sweep, both, *moved, variance, rng)
        if not annealing.decide(walks[move], gain, warmup and warmup.iteration / len(walks)):
            return mixture
        effects[:], means[:] = moved
        prior.accept(state, group, trait, changes)
        return both[1]

    def _choose(self, walks: Floats, rng: np.random.Generator) -> int:
        """The walk that takes the next annealed step."""
        move = int(rng.random() * len(walks))
        if self.problem.is_corrected.any():
            annealing.forget(walks[move], rng)
        return move

    def _by_marker(self, tables: list[Floats]) -> Floats:
        """Traits x markers, from those of the groups."""
        if len(tables) == 1:
            return tables[0]
        whole = np.empty((self._term.n_traits, self._n_markers))
        for own, table in zip(self._members, tables, strict=True):
            whole[:, own] = table
        return whole

    def sites(self, state: State) -> Sites:
        term, groups, own = self._term, self._prior.groups, self._prior.sites(state)
        sites = {term.sites.effects: state.values.sum(axis=0).T}
        sites[self._sd_site] = np.hypot.reduce(state.sd)
        if term.has_realised_variance:
            each = zip(state.effects, self._members[: len(state.sd)], strict=False)
            parts = np.array([effects**2 @ groups.weights[members] for effects, members in each])
            own["covariance"] = np.diag(parts.sum(axis=0))
            own |= {"group_variance": parts} if groups.names else {}
        if "covariance" in own:
            sites[term.sites.covariance] = own.pop("covariance")
        own["effects"] = self._by_marker(state.effects).T
        return sites | {term.site(name): value for name, value in own.items()}

    def costly_sites(self, state: State, rng: np.random.Generator) -> Sites:
        sites = {}
        if self._has_spike:
            each = [self._inclusion(state, group) for group in range(len(self._members))]
            sites[self._term.site("pip")] = self._by_marker(each).T
        if (windows := self._windows) is not None:
            tables = self._by_marker(state.effects), state.values.sum(axis=0)
            shares = np.array(list(map(partial(windows.shares, self._all_markers), *tables))).T
            sites |= {
                "window_share": shares,
                "window_probability": 1.0 * (shares > windows.threshold),
            }
        return sites

    def _inclusion(self, state: State, group: int) -> Floats:
        if self.problem.is_corrected.any():  # A sweep is then only a proposal.
            return 1.0 * (state.effects[group] != 0)
        if not self._keeps_scores:
            return state.pip[group]
        return np.array(
            [
                sweeps[group].inclusion(
                    state.pip[group][trait],
                    self._prior.mixture(state, group, trait),
                    state.variances.item(group, trait),
                )
                for trait, sweeps in enumerate(self._sweeps)
            ]
        )

    def finish(self, estimates: Estimates) -> None:
        # How a probability varies between draws says nothing about the posterior.
        for name in (self._term.site("pip"), "window_probability"):
            estimates.sd.pop(name, None)
        if self._windows is not None:
            self._windows.describe(estimates)


def _summed(markers: Markers, codes: Ints, scales: Floats) -> Markers:
    """A row of dosages for each sum of levels, such as the two parents of a cross."""
    total = np.zeros((len(codes), markers.shape[1]), np.float32, order="F")
    for levels, scale in zip(codes.T, scales.T, strict=True):
        total += markers.take(levels).dense(np.float32) * scale[:, None].astype(np.float32)
    # Calls below a bound count as missing, so these stay positive.
    least = total.min(axis=0)
    total -= least
    return Markers(
        ArrayCalls(total), -least.astype(float), np.ones(len(least)), np.arange(len(codes))
    )
