"""Marker effects on any subset of correlated traits (Cheng et al. 2018).

Given a marker's effects on the other traits, its effect on one is again 0 or normal, with a
probability, a mean and a variance of its own. So the sweep of one trait serves, and carries the
annealed steps that change which traits an active marker affects. joint.py has the other steps.
"""

import math
from typing import Any

import numpy as np
from scipy.special import expit, logit, xlog1py, xlogy

from bayesgp.inference.gibbs.markers.annealing import start_walks
from bayesgp.inference.gibbs.markers.parameters import Changes, Parameters, State
from bayesgp.inference.gibbs.markers.sweep import Mixture
from bayesgp.inference.gibbs.problem import Problem
from bayesgp.inference.sampling.priors import ScalarPrior, lkj_concentration
from bayesgp.models.effect_priors import overlap, pleiotropic_share
from bayesgp.models.terms import RandomTerm
from bayesgp.runtime.arrays import Floats, Ints
from bayesgp.runtime.jit import compiled
from bayesgp.runtime.turns import out_of_turn

# Beyond this correlation, rounding would decide.
_STRONGEST = 1 - 1e-9


class CorrelatedParameters(Parameters):
    """A move that is a number k changes the trait's correlation with the k-th after it.

    `share` moves q, the share of active markers, and `reach` the chance π / q that one affects the
    trait. Each holds the other.

    Attributes:
        joint_moves: The trait and the move of each annealed step of a joint sweep.
    """

    def __init__(self, term: RandomTerm, problem: Problem) -> None:
        super().__init__(term, problem)
        site, self._traits = f"{term.sites.prefix}_correlation", term.n_traits
        self._lkj = lkj_concentration(problem.priors, site, term.n_traits)
        self._pleiotropy = None
        if "pleiotropy" in term.effect_parameters:
            self._pleiotropy = ScalarPrior(problem.priors, term.site("pleiotropy"), 1)
        self.moves = ["reach"] if self.sampled else ["pleiotropy"] * bool(self._pleiotropy)
        traits = range(term.n_traits)
        self.joint_moves = [(trait, str(k)) for trait in traits for k in traits[1:]]
        self.joint_moves += [(trait, "sd") for trait in traits]
        self.joint_moves += [(0, "share")] * term.n_traits * bool(self.sampled)
        codes = (problem.take(slot.codes) for slot in term.slots)
        #: Whether joint sweeps are possible. If not, the sweeps of single traits take their steps.
        self.is_joint = not problem.weights_vary and (
            not problem.correlated or all(map(problem.agrees_within_records, codes))
        )
        if not self.is_joint:
            self.moves += ["sd", *map(str, traits[1:]), *["pleiotropy"] * bool(self.sampled)]

    def start(self, state: State, sites: dict[str, Floats], rng: np.random.Generator) -> None:
        pleiotropy = rng.uniform(0.2, 0.8, 1)
        if self._pleiotropy:
            pleiotropy = np.array(
                sites.get("pleiotropy", self._pleiotropy.allowed(pleiotropy, rng))
            )
        scattered = np.corrcoef(rng.standard_normal((self._traits, 10 * self._traits)))
        correlation = sites["cholesky"] @ sites["cholesky"].T if "cholesky" in sites else scattered
        state.others.update(pleiotropy=pleiotropy.reshape(1), correlation=np.asarray(correlation))
        state.others["walks"] = start_walks((len(self.joint_moves),), rng)

    def sites(self, state: State) -> dict[str, Floats]:
        kept = overlap(self._shares(state, {})[0], state.others["pleiotropy"].item())
        own = {"covariance": state.others["correlation"] * kept * np.outer(*[state.sd[0]] * 2)}
        own |= {"pleiotropy": state.others["pleiotropy"].reshape(())} if self._pleiotropy else {}
        return super().sites(state) | own

    def _shares(self, state: State, changed: Changes) -> tuple[Floats, float]:
        """Each trait's π, and the share of markers that can affect any."""
        pi = (
            state.parameters["pi"][0]
            if self.sampled
            else np.full(self._traits, self.prior.mixture()[0])
        )
        pi = changed.get("pi", pi)
        pleiotropy = changed.get("pleiotropy", state.others["pleiotropy"].item())
        return pi, float(pleiotropic_share(pi, pleiotropy))

    def _correlation(self, state: State, trait: int, changed: Changes) -> Floats:
        correlation = state.others["correlation"].copy()
        if "correlations" in changed:
            correlation[trait] = correlation[:, trait] = changed["correlations"]
        return correlation

    def _covariance(self, state: State, trait: int, changed: Changes, pi: Floats) -> Floats:
        """The slab's."""
        sd = state.sd[0].copy()
        sd[trait] = changed.get("sd", sd[trait])
        sd *= np.sqrt(self._per_marker[0] / pi)
        return self._correlation(state, trait, changed) * sd * sd[:, None]

    def mixture(self, state: State, group: int, trait: int, **changed: Any) -> Mixture:
        if group:
            return super().mixture(state, group, trait)
        pi, share = self._shares(state, changed)
        covariance = self._covariance(state, trait, changed, pi)
        counts, means, slabs, _ = _given_others(state.effects[0], covariance, trait)
        reach = pi.item(trait) / share
        idle = share * _misses_others(pi, share, trait)
        alone = reach * idle / (idle + (1 - share)) if share < 1 else reach
        slabs = slabs * state.local[0][0] if self.has_local else slabs
        return Mixture(np.where(counts, reach, alone), slabs, means)

    def jointly(self, state: State, trait: int, changed: Changes) -> tuple[Floats, Floats]:
        """The chance that a marker has any effect, followed by each π / q; and the slab."""
        pi, share = self._shares(state, changed)
        reach = np.minimum(pi / share, 1.0)
        some = share * (1 - math.prod((1 - reach).tolist()))
        return np.append(some, reach), self._covariance(state, trait, changed, pi)

    def _log_prior(self, pi: Floats, share: float) -> tuple[Changes, float]:
        """The parameters at this π and q, and the log prior density of q and every π / q."""
        assert self._pleiotropy is not None
        if not (most := float(pi.max())) < share < 1:
            return {}, -math.inf
        pleiotropy = most * (1 / share - 1) / (1 - most)
        density = sum(map(self.sampled["pi"], pi.tolist(), range(len(pi))))
        density += self._pleiotropy(pleiotropy, 0) + math.log(most / (1 - most))
        return {"pi": pi, "pleiotropy": pleiotropy}, density + (len(pi) - 2) * math.log(share)

    def propose(
        self, state: State, group: int, trait: int, move: str, stride: float
    ) -> tuple[Changes, float]:
        if move.isdigit():
            return self._propose_correlation(state.others["correlation"], trait, move, stride)
        pi, share = self._shares(state, {})
        if move == "share":
            reach = pi / share
            new, gain = self._pi_steps[0].propose(
                share, stride, lambda x: self._log_prior(reach * x, x)[1]
            )
            return self._log_prior(reach * new, new)[0], gain
        if move == "reach":
            moved, old = pi.copy(), pi.item(trait) / share
            moved[trait] = share * (new := float(expit(logit(old) + stride / 3)))
            if (offer := self._log_prior(moved, share))[1] == -math.inf:
                return offer
            changes, gain = offer[0], offer[1] - self._log_prior(pi, share)[1]
            gain += math.log(new * (1 - new) / (old * (1 - old)))
        elif move == "pleiotropy":
            prior = self._pleiotropy
            assert prior is not None
            start = prior.coordinate(state.others[move].item(), 0)
            new, density = prior.at(start + stride / 3, 0)
            changes, gain = {move: new}, density - prior.at(start, 0)[1]
        else:
            changes, gain = super().propose(state, group, trait, move, stride)
        if move == "sd" or gain == -math.inf:
            return changes, gain
        others = state.effects[0] != 0
        others[trait] = False
        counts = others.sum(axis=1), int(others.any(axis=0).sum()), others.shape[1]
        old, there = (_log_chance(*self._shares(state, x), trait, *counts) for x in ({}, changes))
        return changes, gain + there - old

    def _propose_correlation(
        self, correlation: Floats, trait: int, move: str, stride: float
    ) -> tuple[Changes, float]:
        """A stride in Fisher's z of one correlation, holding the partial ones given that trait.

        So the trait's correlations with two that are nearly the same move together.
        """
        other = (trait + int(move)) % self._traits
        old = correlation.item(trait, other)
        if abs(new := math.tanh(math.atanh(old) + stride / 12)) > _STRONGEST:
            return {}, -math.inf
        ratio, given = (1 - new * new) / (1 - old * old), correlation[other]
        row = new * given + math.sqrt(ratio) * (correlation[trait] - old * given)
        row[trait] = 1.0
        return {"correlations": row}, (self._lkj + self._traits / 2 - 1) * math.log(ratio)

    def accept(self, state: State, group: int, trait: int, changes: Changes) -> None:
        if "pleiotropy" in changes:
            state.others["pleiotropy"][:] = changes["pleiotropy"]
            if "pi" in changes:
                state.parameters["pi"][0] = changes["pi"]
        elif "correlations" in changes:
            state.others["correlation"][:] = self._correlation(state, trait, changes)
        else:
            super().accept(state, group, trait, changes)

    def draw(self, state: State, group: int, trait: int, rng: np.random.Generator) -> None:
        """A marker has one local variance for all traits, which the first trait draws."""
        if self.has_local and not trait:
            effects, local = state.effects[0], state.local[0]
            covariance = self._covariance(state, 0, {}, self._shares(state, {})[0])
            counts, means, slabs, squares = _given_others(effects, covariance, 0)
            is_in = effects[0] != 0
            squares += is_in * (effects[0] - means) ** 2 / slabs
            with out_of_turn():
                local[:] = self.prior.draw_local_variances(squares, counts + is_in, local[0], rng)


def _misses_others(pi: Floats, share: float, trait: int) -> float:
    """The chance that a marker that can affect traits affects none but this one, at most."""
    return math.prod(max(1 - x / share, 0.0) for k, x in enumerate(pi.tolist()) if k != trait)


def _log_chance(pi: Floats, share: float, trait: int, each: Ints, some: int, markers: int) -> float:
    """That the other traits have the markers that they have: `each` of them, and `some` in all."""
    reach = np.minimum(pi / share, 1.0)
    by_trait = xlogy(each, reach) + xlog1py(some - each, -reach)
    by_trait[trait] = 0.0
    none = 1 - share + share * _misses_others(pi, share, trait)
    return float(by_trait.sum() + some * math.log(share) + xlogy(markers - some, none))


@compiled
def _given_others(
    effects: Floats, covariance: Floats, trait: int
) -> tuple[Ints, Floats, Floats, Floats]:
    """For each marker, from its effects on the other traits that are not 0: how many there are,
    the mean and the variance that they leave for this trait, and their squared Mahalanobis length.
    """
    traits, markers = effects.shape
    counts, means, squares = np.zeros(markers, np.int64), np.zeros(markers), np.zeros(markers)
    variances = np.full(markers, covariance[trait, trait])
    order, root, white = np.empty(traits, np.int64), np.empty((traits, traits)), np.empty(traits)
    for marker in range(markers):
        count = 0
        for other in range(traits):
            if other != trait and effects[other, marker] != 0:
                order[count], count = other, count + 1
        if not count:
            continue
        order[count], counts[marker] = trait, count
        # The rows of an LDL' factor with this trait last. `white` holds the innovations.
        for row in range(count + 1):
            expected, variance = 0.0, covariance[order[row], order[row]]
            for column in range(row):
                entry = covariance[order[row], order[column]]
                for inner in range(column):
                    entry -= root[row, inner] * root[inner, column]
                root[column, row], root[row, column] = entry, entry * root[column, column]
                expected += root[row, column] * white[column]
                variance -= root[row, column] * entry
            root[row, row], white[row] = 1 / variance, effects[order[row], marker] - expected
            if row < count:
                squares[marker] += white[row] ** 2 * root[row, row]
            else:
                means[marker], variances[marker] = expected, variance
    return counts, means, variances, squares
