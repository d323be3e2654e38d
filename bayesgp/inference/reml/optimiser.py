"""Average-information REML (Gilmour, Thompson & Cullis 1995), within the parameter space."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress, pairwise

import numpy as np

from bayesgp.inference.reml.cone import Entries, bounded_step
from bayesgp.linalg.mixed.projection import Projection, Solver
from bayesgp.linalg.mixed.relations import Parameter
from bayesgp.linalg.mixed.system import Component, Covariances, MixedSystem
from bayesgp.runtime.arguments import as_count
from bayesgp.runtime.arrays import Bools, Floats
from bayesgp.runtime.errors import require_range
from bayesgp.runtime.messages import progress

TOLERANCE = 1e-7
MAX_ITERATIONS = 100

# Both are shares of the starting variances. The floor keeps V invertible.
_RESIDUAL_FLOOR = 1e-5
_BOUNDARY = 2e-5
_HALVINGS = 20
# The points whose scores correct the curvature: one pair after another, or all at once.
_IN_TURN, _AT_ONCE = 4, 12
_FLATTEST = 0.1
# A move counts among others if this share of it is new.
_NOVELTY = 0.05
_WITHIN_NOISE = 0.003
# A gain below this share of a rough likelihood's error is lost in the rounding of the score.
_LOST = 3e-4
# The longest step of a structure's parameter, in its coordinate.
_LONGEST = 1.5
# At this coordinate, a correlation is within about 0.001 of its bound.
_LIMIT, _HELD = 6.5, 1e20
# The coordinates of a second start, and the tolerance to which starts are compared.
_FAR_START, _ROUGHLY = 2.5, 0.05


@dataclass(frozen=True, eq=False)
class Optimum:
    """The end of a search.

    Attributes:
        projection: The model, factored at the estimates.
        information: The average information there, in the order of `Derivatives`.
        history: The log-likelihood at each iteration.
        gain: The rise in log-likelihood that one more step promised.
        converged: Whether that is below the tolerance.
        boundary: The names of the singular covariances, and of the parameters at a bound.
    """

    projection: Projection
    information: Floats
    history: Floats
    gain: float
    converged: bool
    boundary: list[str]

    @property
    def covariances(self) -> Covariances:
        return self.projection.covariances


def check_stopping(tolerance: float = TOLERANCE, max_iterations: int = MAX_ITERATIONS) -> None:
    """Refuse bad rules before a solver is built, which may take long."""
    require_range("tolerance", tolerance, 1e-9)
    as_count("max_iterations", max_iterations, 1)


def maximise(
    solver: Solver, *, tolerance: float = TOLERANCE, max_iterations: int = MAX_ITERATIONS
) -> Optimum:
    """Maximise the restricted likelihood over positive semidefinite covariances."""
    # In this order, the space reads its diagonals from any K that the start has formed.
    guess, space = solver.start(), _Space(solver.mixed, solver.own_parameters)
    history: Floats = np.empty(0)
    best = space.start if guess is None else space.position(guess)
    if len(space.starts) > 1:
        # Beside a nugget, a weak and a strong correlation can each be a mode.
        climbs = (_climb(solver, space, x, _ROUGHLY, max_iterations) for x in space.starts)
        ends = [(found.history, position) for found, position in climbs]
        history, best = max(ends, key=lambda end: end[0][-1])
    optimum = _climb(solver, space, best, tolerance, max_iterations - len(history[:-1]))[0]
    return replace(optimum, history=np.r_[history[:-1], optimum.history])


def _climb(
    exact: Solver, space: "_Space", position: Floats, tolerance: float, max_iterations: int
) -> tuple[Optimum, Floats]:
    """The rough solver goes as far as it can, and the exact one has the last word."""
    history, gains = list[float](), list[float]()
    solver = exact.rough() if max_iterations > 1 else exact
    try:
        current = space.project(solver, position)
    except np.linalg.LinAlgError:
        current = space.project(solver := exact, position)
    asked = tolerance
    # Many entries of covariances have a nearly constant curvature, and few moves to learn it from.
    at_once = len(position) > 2 * _AT_ONCE and not (exact.mixed.parameters or exact.own_parameters)
    recent: deque[tuple[Floats, Floats]] = deque(maxlen=_AT_ONCE if at_once else _IN_TURN)
    with progress("REML iterations") as advance:
        while True:
            history.append(current.log_likelihood)
            score, information = current.derivatives()
            score, curvature = score * space.units, information * np.outer(space.units, space.units)
            # The ridge leaves alone what the data say nothing about.
            curvature += np.diag(1e-13 * np.diag(curvature) + 1e-7)
            recent.append((position, score))
            if at_once:
                moves, rises = np.diff(recent, axis=0)[::-1].transpose(1, 2, 0)
                curvature = _with_secants(curvature, moves, rises)
            else:
                for before, after in pairwise(recent):
                    curvature = _with_secant(curvature, after[0] - before[0], before[1] - after[1])
            step = space.step(score, curvature, position)
            gains.append(gain := float(score @ step - step @ curvature @ step / 2))
            if (noise := current.score_errors) is not None:
                # Stop once the step is a small part of what simulation leaves uncertain.
                noise = noise * space.units[:, None]
                lost = np.vdot(noise, np.linalg.solve(curvature, noise)) / 2
                tolerance = max(asked, _WITHIN_NOISE * min(lost, len(noise) / noise.shape[1]))
            is_rough, error = solver is not exact, current.likelihood_error
            if not is_rough and (gain < tolerance or len(history) >= max_iterations):
                break
            if gain > 1:
                recent.clear()  # So far from the top, a secant would mislead.
            del current  # Two factors of V need not fit in memory at once.
            if is_rough and (_is_spent(gains, error, asked) or len(history) >= max_iterations - 1):
                solver = exact
            reached = history[-1] - 3 * error * is_rough
            current, length = _search_line(solver, space, position, step, reached)
            position = position + length * step
            if not length:
                if not is_rough:
                    break
                del current
                history.pop()
                current = space.project(solver := exact, position)
            advance()
    # A term that the fixed effects absorb has only rounding errors for information.
    informed = np.diag(information) * space.units**2 > 1e-12
    information, singular = information * np.outer(informed, informed), space.singular(position)
    optimum = Optimum(current, information, np.array(history), gain, gain < tolerance, singular)
    return optimum, position


def _is_spent(gains: Sequence[float], error: float, tolerance: float) -> bool:
    """Whether a rough solver has arrived, or its gains are small and have ceased to fall."""
    is_stalled = max(gains[-4:-1], default=np.inf) <= gains[-1] < error
    return is_stalled or gains[-1] < max(tolerance, _LOST * error)


class _Space:
    """The unknown entries and then the coordinates of the structures and the solver, as one.

    Entries are in units in which each trait's variance starts evenly split, at 1 apiece.
    """

    def __init__(self, mixed: MixedSystem, own: Sequence[Parameter]) -> None:
        self._mixed, parts = mixed, mixed.components
        component, row, column = mixed.unknowns
        self._count, sizes = len(row), np.array([part.size for part in parts])
        self._parameters = [parts[index].relation.parameters[k] for index, k in mixed.parameters]
        self._parameters += own
        # The cone holds the unknown matrices only, one after another on its diagonal.
        estimated = sizes * [part.known is None for part in parts]
        offset = (np.cumsum(estimated) - estimated)[component]
        self._entries = Entries(estimated.sum(), offset + row, offset + column)
        self._is_residual = np.array([part.is_residual for part in parts])[component]

        traits = np.concatenate([part.traits for part in parts])
        totals = np.concatenate(
            [np.bincount(p.rows, mixed.unit_variances(p), p.size) for p in parts]
        )
        shares = np.bincount(mixed.traits, mixed.centred**2) / np.bincount(traits)
        sd = np.sqrt(shares[traits] / np.where(totals > 0, totals, 1.0))
        first = (np.cumsum(sizes) - sizes)[component]
        ones = np.ones(len(self._parameters))
        self.units = np.concatenate([sd[first + row] * sd[first + column], ones])
        self.start = np.concatenate([row == column, 0 * ones])
        is_random = [not parts[index].is_residual for index, _ in mixed.parameters]
        far = np.concatenate([row == column, _FAR_START * np.array(is_random), [0] * len(own)])
        self.starts = [self.start, far] if any(is_random) else [self.start]

    def position(self, covariances: Covariances) -> Floats:
        entries = [
            covariances[k][row, column] for k, row, column in np.transpose(self._mixed.unknowns)
        ]
        return np.concatenate([entries, self.start[self._count :]]) / self.units

    def _matrices(self, values: Floats) -> list[tuple[Component, Floats]]:
        matrices = self._mixed.matrices(values[: self._count])
        return list(zip(self._mixed.components, matrices, strict=True))

    def project(self, solver: Solver, position: Floats) -> Projection:
        matrices = self._matrices(position * self.units)
        values = map(Parameter.value, self._parameters, position[self._count :])
        covariances = [matrix if part.known is None else part.known for part, matrix in matrices]
        return solver.with_parameters(np.array(list(values))).at(covariances)

    def step(self, score: Floats, curvature: Floats, position: Floats) -> Floats:
        """Newton's step within the cone. Coordinates are damped until they move only a little."""
        entries, free = slice(self._count), slice(self._count, None)
        # A coordinate that the likelihood drives on past its limit is held there.
        is_held = self._at_limit(position) & (score[free] * position[free] > 0)
        crossed, damping = curvature[free, entries], is_held * _HELD
        while True:
            # The coordinates have no bounds, so they are eliminated, and follow the entries.
            inverse = np.linalg.inv(curvature[free, free] + np.diag(damping))
            step: Floats = score[entries] - crossed.T @ inverse @ score[free]
            if self._count:
                reduced = curvature[entries, entries] - crossed.T @ inverse @ crossed
                step = bounded_step(step, reduced, self._slack(position), self._entries)
            move = inverse @ (score[free] - crossed @ step)
            if not (too_far := np.abs(move) > _LONGEST).any():
                return np.concatenate([step, move])
            damping += too_far / np.diag(inverse)

    def _at_limit(self, position: Floats) -> Bools:
        is_bounded = [np.isfinite([p.low, p.high]).any() for p in self._parameters]
        return (np.abs(position[self._count :]) > _LIMIT) & np.array(is_bounded, bool)

    def _smallest(self, position: Floats) -> list[tuple[Component, float]]:
        estimated = (pair for pair in self._matrices(position) if pair[0].known is None)
        return [(part, np.linalg.eigvalsh(matrix)[0]) for part, matrix in estimated]

    def _slack(self, position: Floats) -> Floats:
        """The room for one step. The residual nears its floor by stages, as V degenerates there."""
        least = min((x for part, x in self._smallest(position) if part.is_residual), default=0.0)
        floor = max(least / 10, _RESIDUAL_FLOOR) * self.start[: self._count] * self._is_residual
        return position[: self._count] - floor

    def singular(self, position: Floats) -> list[str]:
        names = [part.name for part, least in self._smallest(position) if least < _BOUNDARY]
        parts = [self._mixed.components[index] for index, _ in self._mixed.parameters]
        sites = [part.sites.parameter(p) for part, p in zip(parts, self._parameters, strict=False)]
        return list(dict.fromkeys([*names, *compress(sites, self._at_limit(position))]))


def _with_secant(curvature: Floats, move: Floats, fall: Floats) -> Floats:
    """Match the curvature that a recent step met.

    The average information can be far from the Hessian in small samples and on the boundary,
    where plain steps would creep or zigzag.
    """
    expected = curvature @ move
    foreseen, met = move @ expected, move @ fall
    if not foreseen > 0:
        return curvature
    if met < _FLATTEST * foreseen:  # Powell's damping keeps the matrix positive definite.
        fall = expected + (fall - expected) * (1 - _FLATTEST) * foreseen / (foreseen - met)
    return (
        curvature + np.outer(fall, fall) / (move @ fall) - np.outer(expected, expected) / foreseen
    )


def _with_secants(curvature: Floats, moves: Floats, rises: Floats) -> Floats:
    """The least change that matches how the score rose along all these moves, the latest first."""
    if not moves.size:
        return curvature
    try:
        root = np.linalg.cholesky(curvature)
    except np.linalg.LinAlgError:
        return curvature
    axes, triangle = np.linalg.qr(root.T @ moves)
    is_new = np.abs(np.diag(triangle)) > _NOVELTY * np.linalg.norm(triangle, axis=0)
    count = int(np.cumprod(is_new).sum())
    axes, per_axis = axes[:, :count], np.linalg.inv(triangle[:count, :count])
    # In these coordinates the curvature was I. Where two moves disagree, the later one counts.
    excess = -np.linalg.solve(root, rises[:, :count] @ per_axis) - axes
    within = axes.T @ excess
    half = (excess - axes @ (np.triu(within) - np.diag(np.diag(within)) / 2)) @ axes.T
    values, vectors = np.linalg.eigh(half + half.T)
    root = root @ vectors * np.sqrt(np.clip(1 + values, _FLATTEST, 1 / _FLATTEST))
    return root @ root.T


def _search_line(
    solver: Solver, space: _Space, position: Floats, step: Floats, reached: float
) -> tuple[Projection, float]:
    """Halve the step until the likelihood does not fall. The length is 0 if it always does."""
    rounding = 1e-12 * len(solver.mixed.y)
    for length in 0.5 ** np.arange(_HALVINGS):
        try:
            trial = space.project(solver, position + length * step)
        except np.linalg.LinAlgError:
            continue
        if trial.log_likelihood >= reached - rounding - 3 * trial.likelihood_error:
            return trial, float(length)
        del trial
    return space.project(solver, position), 0.0
