"""The parameters of the prior of one group's effects in one trait, and their moves."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from bayesgp.inference.gibbs.markers.annealing import AnnealedStep
from bayesgp.inference.gibbs.markers.sweep import Mixture
from bayesgp.inference.gibbs.problem import Problem
from bayesgp.inference.gibbs.scales import draw_sd
from bayesgp.inference.sampling.priors import LogPrior, ScalarPrior, parameters_of
from bayesgp.inference.sampling.slice import slice_step
from bayesgp.models.terms import RandomTerm
from bayesgp.runtime.arrays import Floats, Ints
from bayesgp.runtime.turns import out_of_turn

Changes = dict[str, Any]


class State(NamedTuple):
    """Every array is changed in place. Groups are the term's, and then any fixed markers.

    Attributes:
        effects: By group, traits x its markers: exactly 0 for a marker that is out.
        values: Groups x traits x levels: Z @ effects.
        pip: As `effects`: the probabilities of inclusion of the last sweep, or its scores.
        variances: Groups x traits: the residual variance of that sweep.
        local: As `effects`: each marker's variance over the slab's, if the prior has such.
        sd: Groups x traits: standard deviations, without the fixed markers.
        parameters: The sampled ones of the effect prior, such as `pi`, each as `sd`.
        walks: Groups x traits x moves: those of `annealing.start_walks`.
        others: What a block for correlated traits, or for single-step, adds.
    """

    effects: list[Floats]
    values: Floats
    pip: list[Floats]
    variances: Floats
    local: list[Floats]
    sd: Floats
    parameters: dict[str, Floats]
    walks: Floats
    others: dict[str, Floats]


class Parameters:
    """The prior of independent traits, as a sweep sees it.

    Attributes:
        moves: The parameters that take annealed steps.
        sd_prior: That of the term's standard deviation, unless it is known.
    """

    def __init__(self, term: RandomTerm, problem: Problem) -> None:
        assert term.effects is not None
        self.prior, self.groups, traits = term.effects, term.groups_of_markers, term.n_traits
        self.has_local = self.prior.local_variance() is not None
        self.sd_prior = None
        if term.sites.covariance not in problem.known:
            self.sd_prior = ScalarPrior(problem.priors, f"{term.sites.prefix}_sd", traits)
        self.sampled = {
            name: ScalarPrior(problem.priors, term.site(name), traits)
            for name in self.prior.default_priors()
        }
        # Given thousands of effects, their scale could hardly move.
        self.moves = [*self.sampled, *["sd"] * bool(self.sd_prior and not self.prior.has_spike)]
        self._per_marker = self.groups.per_marker.tolist()
        if shape := term.effect_parameters.get("group_share"):
            site = term.site("group_share")
            (self._concentration,) = parameters_of(problem.priors, site, dist.Dirichlet, shape)
        #: A further log density of a trait's standard deviation, given the state.
        self.evidence: Callable[[State, int], LogPrior] | None = None

    def prepare(self, n_rows: int) -> None:
        """`n_rows` sets the scale of the strides of π."""
        sizes = map(len, self.groups.members) if "pi" in self.sampled else ()
        self._pi_steps = [AnnealedStep(n_rows, size) for size in sizes]

    def start(self, state: State, sites: dict[str, Floats], rng: np.random.Generator) -> None:
        """Fill `state.others` from the term's sites, by their short names, or else at random."""

    def sites(self, state: State) -> dict[str, Floats]:
        """The parameters by their short names, with a first axis of groups if there are any."""
        per_marker = state.sd * np.sqrt(self.groups.per_marker)[:, None]
        own = state.parameters | self.prior.reported(per_marker, **state.parameters)
        if not self.groups.names:
            return {name: value[0] for name, value in own.items()}
        return own | {"group_share": (state.sd**2 / np.sum(state.sd**2, axis=0)).T}

    def mixture(self, state: State, group: int, trait: int, **changed: float) -> Mixture:
        """The prior of each effect, given everything but the trait's other effects."""
        if group == len(state.sd):
            return Mixture(1.0, self.groups.fixed_sd[:, trait] ** 2)
        pi, slab, classes = self._shared(state, group, trait, changed)
        return Mixture(
            pi, slab * state.local[group][trait] if self.has_local else slab, 0.0, classes
        )

    def _shared(self, state: State, group: int, trait: int, changed: Changes) -> tuple[Any, ...]:
        own = {name: x.item(group, trait) for name, x in state.parameters.items()} | changed
        variance = own.pop("sd", state.sd.item(group, trait)) ** 2 * self._per_marker[group]
        pi, slab = self.prior.mixture(**own)
        return pi, slab * variance, self.prior.classes(**own)

    def sd_density(self, state: State, group: int, trait: int) -> LogPrior:
        """The log prior of a group's standard deviation, given those of the other groups."""
        assert self.sd_prior is not None
        prior, evidence = (
            self.sd_prior.entries[trait],
            self.evidence and self.evidence(state, trait),
        )
        whole = (lambda sd: prior(sd) + evidence(sd)) if evidence else prior
        if len(state.sd) == 1:
            return whole
        rest = float(np.square(np.delete(state.sd[:, trait], group)).sum())
        own, total = self._concentration[trait, group], self._concentration[trait].sum()

        def density(sd: float) -> float:
            norm = math.sqrt(rest + sd * sd)
            return whole(norm) + (2 * own - 1) * math.log(sd) - (2 * total - 1) * math.log(norm)

        return density

    def propose(
        self, state: State, group: int, trait: int, move: str, stride: float
    ) -> tuple[Changes, float]:
        """New values, and the log ratio of their prior to the present one's, along the stride."""
        if move == "sd":
            sd, density = state.sd.item(group, trait), self.sd_density(state, group, trait)
            new = sd * math.exp(min(max(stride / 10, -5.0), 5.0))
            return {move: new}, density(new) - density(sd) + math.log(new / sd)
        prior, old = self.sampled[move], state.parameters[move].item(group, trait)
        if move == "pi":
            new, gain = self._pi_steps[group].propose(old, stride, prior.entries[trait])
            return {move: new}, gain
        start = prior.coordinate(old, trait)
        new, density_there = prior.at(start + stride / 3, trait)
        return {move: new}, density_there - prior.at(start, trait)[1]

    def accept(self, state: State, group: int, trait: int, changes: Changes) -> None:
        for name, value in changes.items():
            (state.sd if name == "sd" else state.parameters[name])[group, trait] = value

    def draw(self, state: State, group: int, trait: int, rng: np.random.Generator) -> None:
        """The local variances, the scale and the parameters, each given the effects."""
        effects, (_, slab, classes) = (
            state.effects[group][trait],
            self._shared(state, group, trait, {}),
        )
        is_in, squares = effects != 0, effects * effects / slab
        if self.has_local:
            local = state.local[group][trait]
            with out_of_turn():
                local[:] = self.prior.draw_local_variances(squares, is_in, local, rng)
            squares /= local
        if len(classes[0]) == 1:
            counts, sums = [int(np.count_nonzero(is_in))], [float(squares.sum()) * slab]
        else:
            shares, ratios = np.array(classes)
            chosen = _draw_classes(squares[is_in], shares, ratios, rng)
            counts = np.bincount(chosen, None, len(classes[0])).tolist()
            sums = (np.bincount(chosen, squares[is_in], len(counts)) * slab / classes[1]).tolist()
        count, total = sum(counts), sum(sums)
        if self.sd_prior:
            sd, density = state.sd.item(group, trait), self.sd_density(state, group, trait)
            state.sd[group, trait] = draw_sd(sd, count, total * sd * sd / slab, density, rng)

        def log_density(name: str, coordinate: float) -> float:
            value, density = self.sampled[name].at(coordinate, trait)
            if density == -math.inf:
                return density
            pi, slab, (shares, _) = self._shared(state, group, trait, {name: value})
            density -= 0.5 * (count * math.log(slab) + total / slab)
            density += sum(n * math.log(pi * x) for n, x in zip(counts, shares, strict=True))
            return density + (len(effects) - count) * math.log1p(-pi) if pi < 1 else density

        for name, prior in self.sampled.items():
            start = prior.coordinate(state.parameters[name].item(group, trait), trait)
            end = slice_step(partial(log_density, name), start, rng, 3 / math.sqrt(count + 1))
            state.parameters[name][group, trait] = prior.at(end, trait)[0]


def _draw_classes(
    squares: Floats, shares: Floats, ratios: Floats, rng: np.random.Generator
) -> Ints:
    """The class of each effect, from its square over the slab's variance."""
    weights = (shares / np.sqrt(ratios))[:, None] * np.exp(np.outer(1 - 1 / ratios, squares / 2))
    levels = weights.cumsum(axis=0)
    return np.sum(levels[:-1] < rng.random(len(squares)) * levels[-1], axis=0)
