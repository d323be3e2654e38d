"""Steer the variance estimates: speed them up while they move smoothly, and stop them circling."""

from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np

from bayesgp.inference.gauss_seidel.variances import Covariance, Estimator
from bayesgp.runtime.arrays import Floats

_REMEMBERED = 5
_HALVINGS = 4
_RIDGE = 1e-3
_PLAIN_STEPS = 3
_FIRST_FLOOR = 0.01
_HIGHEST_FLOOR = 0.32
_PATIENCE = 30


class VariancePath:
    """The covariances of one run, of each term and then of the residual.

    Each is known, or has an estimator. Without a `floor` for the eigenvalues, the run chooses one.

    Attributes:
        estimate: The latest estimates.
        ahead: The covariances for the next sweep, which anticipate where the estimates are going.
    """

    def __init__(self, parts: Sequence[Covariance | Estimator], floor: float | None) -> None:
        self.estimators = {k: part for k, part in enumerate(parts) if isinstance(part, Estimator)}
        shares = [0.5 / (len(parts) - 1) for _ in parts[1:]] + [0.5]
        self.estimate = self.ahead = [
            part.initial(share) if isinstance(part, Estimator) else part
            for part, share in zip(parts, shares, strict=True)
        ]
        self._floor = floor or _FIRST_FLOOR
        self._highest_floor = floor or _HIGHEST_FLOOR
        self._changes: list[float] = []  # since the floor last rose
        self._recent: deque[tuple[list[Covariance], Floats]] = deque(maxlen=_REMEMBERED)

    def step(self, forms: Mapping[int, Floats]) -> float:
        """Estimate from effects that were swept with `ahead`, and give the distance from those."""
        latest, changes = list(self.estimate), self._changes
        gaps: list[Floats] = [np.zeros(1)]  # All may be known.
        for k, estimator in self.estimators.items():
            latest[k] = estimator.update(forms[k], self.ahead[k], self._floor)
            gaps.append(estimator.difference(latest[k], self.ahead[k]).ravel())
        changes.append(float(np.abs(gap := np.concatenate(gaps)).max()))
        if len(changes) <= _PLAIN_STEPS or changes[-1] >= changes[-2]:
            self._recent.clear()
        self._recent.append((latest, gap))
        self.estimate, self.ahead = latest, _extrapolate(self._recent)
        if any(covariance.bending for covariance in latest) and is_circling(changes):
            self._floor, self._changes = min(2 * self._floor, self._highest_floor), []
        return changes[-1]


def _extrapolate(recent: Sequence[tuple[list[Covariance], Floats]]) -> list[Covariance]:
    """Towards Anderson's mixture, whose gaps cancel best, but not so far as to halve a variance."""
    estimates, gaps = zip(*recent, strict=True)
    if len(recent) == 1:
        return estimates[-1]
    shifts = np.diff(gaps, axis=0)
    crossed = shifts @ shifts.T
    lengths = np.linalg.lstsq(crossed + _RIDGE * np.diag(np.diag(crossed)), shifts @ gaps[-1])[0]
    matrices = [np.array([each.matrix for each in own]) for own in zip(*estimates, strict=True)]
    moves = [-np.tensordot(lengths, np.diff(own, axis=0), 1) for own in matrices]
    pairs = list(zip(estimates[-1], moves, strict=True))
    for share in 0.5 ** np.arange(_HALVINGS):
        if all(np.linalg.eigvalsh(now.matrix / 2 + share * move)[0] > 0 for now, move in pairs):
            return [now._replace(matrix=now.matrix + share * move) for now, move in pairs]
    return estimates[-1]


def is_circling(changes: list[float]) -> bool:
    """Whether the variances keep moving and no longer slow down.

    In sparse trials, weakly determined eigenvectors of Σ can turn for ever. More bending stops it.
    """
    if len(changes) < 2 * _PATIENCE:
        return False
    earlier, later = np.reshape(changes[-2 * _PATIENCE :], (2, _PATIENCE)).mean(axis=1)
    return bool(later > max(0.9 * earlier, 1e-4))
