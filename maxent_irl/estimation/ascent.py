"""Quasi-Newton ascent within bounds, which treats diverging points as steps that were too long."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from maxent_irl.estimation.differences import rough_information
from maxent_irl.estimation.objective import Objective, Point

SUFFICIENT_RISE = 1e-4
SUFFICIENT_FLATTENING = 0.7
MOST_TRIALS = 25
FIRST_RADIUS = 2.0
LARGEST_RADIUS = 1e4
REFRESH_FACTOR = 8.0
LONGEST_STEP_THAT_LOSES_DRAWS = 0.1


class Ascent:
    """BFGS on a metric that starts as the covariance of the scores, and is renewed as the optimum comes nearer.

    Attributes:
        metric: the estimate of minus the Hessian.
        radius: how far the next step may move any parameter.
        cut_short: whether the last line search met a point without a likelihood.
    """

    def __init__(self, objective: Objective, point: Point) -> None:
        self.objective, self.point = objective, point
        self.radius, self.cut_short = FIRST_RADIUS, False
        self.refresh()

    def refresh(self) -> None:
        self.metric = rough_information(self.objective, self.point)
        self._refreshed_at = self.distance()

    def distance(self) -> float:
        """How far the optimum seems to be, in standard errors."""
        return float(np.sqrt(max(self.point.gradient @ self._direction(np.inf), 0)))

    def step(self) -> bool:
        """Move to a better point, if one can be found."""
        if 1 < self.distance() < self._refreshed_at / REFRESH_FACTOR:
            self.refresh()
        self.objective.expect(self.distance())
        found = self._search(self._direction(self.radius))
        if found is None:
            return False
        moved = found.x - self.point.x
        self._update(moved, self.point.gradient - found.gradient)
        reach = 2 * np.abs(moved).max()
        self.radius = min(max(reach, 1e-3 if self.cut_short else min(2 * self.radius, FIRST_RADIUS)), LARGEST_RADIUS)
        self.point = found
        return True

    def _direction(self, radius: float) -> np.ndarray:
        """The maximum of the quadratic model within the bounds and the radius."""
        objective, point, direction = self.objective, self.point, np.zeros(len(self.point.x))
        if not (free := ~objective.blocked(point)).any():
            return direction
        scale = np.sqrt(np.diag(self.metric)[free])
        root = np.linalg.cholesky(positive_definite(self.metric[np.ix_(free, free)] / np.outer(scale, scale)))
        low, high = np.maximum(objective.lower - point.x, -radius), np.minimum(objective.upper - point.x, radius)
        target = solve_triangular(root, point.gradient[free] / scale, lower=True)
        best = lsq_linear(root.T, target, (low[free] * scale, high[free] * scale), method="bvls", tol=1e-15)
        direction[free] = np.choose(best.active_mask.astype(int) + 1, [low[free], best.x / scale, high[free]])
        return direction

    def _search(self, direction: np.ndarray) -> Point | None:
        """A point that meets the Wolfe conditions, or else the best one that rises."""
        objective, start = self.objective, self.point
        slope, self.cut_short = start.gradient @ direction, False
        if not slope > 0:
            return None
        bound = np.where(direction > 0, objective.upper, objective.lower)
        room = np.divide(bound - start.x, direction, out=np.full(len(bound), np.inf), where=direction != 0)
        longest = max(min(room.min(), LARGEST_RADIUS / np.abs(direction).max()), 1.0)
        best, short, long, length = None, 0.0, np.inf, 1.0
        for _ in range(MOST_TRIALS):
            trial = objective.at(np.where(room <= length * (1 + 1e-12), bound, start.x + length * direction))
            if trial is None:
                self.cut_short, long, share = True, length, 0.5
            elif not _rises(start, trial):
                long, share = length, _peak(best or start, trial)
            elif _leaps_over_draws(start, trial):
                long, share = length, 0.4
            elif trial.gradient @ direction > SUFFICIENT_FLATTENING * slope and length < longest:
                best, short, share = trial, length, 0.5
            else:
                return trial
            length = min(4 * length, longest) if long == np.inf else short + share * (long - short)
        return best

    def _update(self, moved: np.ndarray, flattening: np.ndarray) -> None:
        """The BFGS update, with Powell's damping where the objective is not concave."""
        expected = self.metric @ moved
        predicted, observed = moved @ expected, moved @ flattening
        if not predicted > 0:
            return
        if observed < 0.1 * predicted:
            share = 0.9 * predicted / (predicted - observed)
            flattening = share * flattening + (1 - share) * expected
        gained = np.outer(flattening, flattening) / (moved @ flattening)
        self.metric = positive_definite(self.metric - np.outer(expected, expected) / predicted + gained)


def positive_definite(matrix: np.ndarray) -> np.ndarray:
    """The matrix with its eigenvalues, after scaling to a unit diagonal, made positive and not too small."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-30))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return (vectors * np.maximum(np.abs(values), 1e-12)) @ vectors.T * np.outer(scale, scale)


def _rises(start: Point, trial: Point) -> bool:
    """Armijo's condition. Where the values are too close to tell apart, the gradients decide."""
    moved, rise = trial.x - start.x, trial.value - start.value
    if abs(rise) <= start.noise + trial.noise:
        rise = (start.gradient + trial.gradient) @ moved / 2
    return bool(rise > SUFFICIENT_RISE * (start.gradient @ moved))


def _leaps_over_draws(start: Point, trial: Point) -> bool:
    """A simulated likelihood drops wherever one more draw diverges, so a long step could land on a lower peak."""
    before, after = (point.evaluation.diagnostics.get("diverged_draws", 0) for point in (start, trial))
    return after > before and np.abs(trial.x - start.x).max() > LONGEST_STEP_THAT_LOSES_DRAWS


def _peak(near: Point, far: Point) -> float:
    """The share of the way between two points at which a parabola peaks, kept away from both."""
    slope = near.gradient @ (far.x - near.x)
    shortfall = slope - (far.value - near.value)
    return float(np.clip(slope / (2 * shortfall), 0.1, 0.6)) if shortfall > 0 else 0.5
