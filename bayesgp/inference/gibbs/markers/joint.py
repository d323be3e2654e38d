"""The block of correlated traits, which adds sweeps that move a marker in all its traits at once.

One trait at a time, a marker that affects them all could hardly come or go. Here a marker that is
out draws a subset of traits from the prior, and is then in or out with its effects integrated
out. Each sweep carries an annealed step of a parameter that leaves the subsets' prior as it is.
"""

import math
from functools import partial
from itertools import product as pairs

import numpy as np

from bayesgp.inference.gibbs.block import Shared, Step
from bayesgp.inference.gibbs.markers import loops
from bayesgp.inference.gibbs.markers.annealing import decide
from bayesgp.inference.gibbs.markers.block import MarkerBlock
from bayesgp.inference.gibbs.markers.correlated import CorrelatedParameters
from bayesgp.inference.gibbs.markers.parameters import State
from bayesgp.inference.gibbs.markers.sweep import Sweep, product
from bayesgp.inference.gibbs.problem import Problem
from bayesgp.inference.sampling.sampler import Warmup
from bayesgp.runtime.turns import out_of_turn


class CorrelatedBlock(MarkerBlock):
    _kind = CorrelatedParameters
    _prior: CorrelatedParameters

    @property
    def description(self) -> str:
        return f"{super().description}, by trait and in all traits at once"

    def prepare(self, problem: Problem) -> None:
        super().prepare(problem)
        traits, markers = self._term.n_traits, self._recorded[0]
        # With independent residuals, only each trait's pair with itself is needed.
        shape = traits, traits if problem.correlated else 1
        self._weights = np.zeros((*shape, markers.n_rows))
        self._moments = np.zeros((2, *shape, len(markers.centre)))
        for a, b in pairs(*map(range, shape)):
            seen = problem.observed[b] if problem.correlated else 1.0
            sweep = Sweep(markers, self._totals(a, problem.weights[a] * seen))
            self._weights[a, b], self._moments[:, a, b] = sweep.weights, sweep.moments

    def step(
        self, state: State, shared: Shared, rng: np.random.Generator, warmup: Warmup | None
    ) -> State:
        if not self._prior.is_joint:
            return super().step(state, shared, rng, warmup)
        self._sweep_jointly(2 * self._term.n_traits, state, shared, rng, warmup)
        swept = rng.integers(self._term.n_traits)
        for group, trait in np.ndindex(state.variances.shape):
            parts = ["prior", "scale", "anneal", *["sweep"] * bool(group or trait == swept)]
            self._update(group, trait, parts, state, shared, rng, warmup)
        return state

    def reversible_steps(self) -> list[Step]:
        joint: list[Step] = [partial(self._sweep_jointly, 1)]
        return super().reversible_steps() + joint * self._term.n_traits * self._prior.is_joint

    def _sweep_jointly(
        self,
        count: int,
        state: State,
        shared: Shared,
        rng: np.random.Generator,
        warmup: Warmup | None,
    ) -> State:
        prior, effects, walks = self._prior, state.effects[0], state.others["walks"]
        inverse = np.linalg.inv(shared.residual_root)
        precision = inverse.T @ inverse
        weighted = precision @ shared.residuals * shared.weights
        vectors = np.array([self._totals(*each) for each in enumerate(weighted)])
        if not self.problem.correlated:
            precision = precision.diagonal()[:, None].copy()
        local = state.local[0][0] if prior.has_local else np.ones(effects.shape[1])
        records, (chances, slab) = (
            (self._weights, self._moments, precision),
            prior.jointly(state, 0, {}),
        )
        for _ in range(count):
            move = self._choose(walks, rng)
            trait, name = prior.joint_moves[move]
            changes, gain = prior.propose(state, 0, trait, name, walks.item(move, 0))
            if gain > -math.inf:
                offer = prior.jointly(state, trait, changes)
                both = np.array([chances[0], offer[0][0]]), np.array([slab, offer[1]])
                moved, draws = (effects.copy(), vectors.copy()), (rng.random() < 0.5, rng)
                with out_of_turn():
                    gain += loops.joint_sweep(
                        self._recorded[0], records, *moved, *both, chances[1:], local, *draws
                    )
            if decide(walks[move], gain, warmup and warmup.iteration * count / len(walks)):
                (effects[:], vectors), (chances, slab) = moved, offer
                prior.accept(state, 0, trait, changes)
        for trait, values in enumerate(state.values[0]):
            before = self._at_cells(trait, values)
            values[:] = product(self._everyone[0], effects[trait])
            change = self._at_cells(trait, values) - before
            shared.residuals[trait] -= change * self.problem.observed[trait]
        return state
