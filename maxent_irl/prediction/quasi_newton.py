"""Finds the flows y that reproduce themselves: y = x(t(y)), where t gives times and x loads the demand.

The equilibrium minimises a convex function of the times whose gradient is y − x (the dual of Baillon and Cominetti
2008). This is L-BFGS on that function, with two changes. Steps are taken in flows, where they stay well scaled on
links whose time hardly moves. And the line search reads slopes only, so it needs no value of the function, which
mixed, discounted and neural models do not have.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from maxent_irl.prediction.congestion import BPR

MEMORY = 30
OVERSHOOT = 0.5
MOST_TRIALS = 8
LARGEST_CHANGE = 0.5


@dataclass(frozen=True, eq=False)
class Point:
    """``assumed`` flows give ``times``, under which the demand makes the ``loaded`` flows."""

    assumed: np.ndarray
    times: np.ndarray
    loaded: np.ndarray

    @property
    def gradient(self) -> np.ndarray:
        return self.assumed - self.loaded

    def __sub__(self, other: "Point") -> "Point":
        return Point(self.assumed - other.assumed, self.times - other.times, self.loaded - other.loaded)


def relative_gap(point: Point, bpr: BPR) -> float:
    """Σ max(x, y) |t(x) − t(y)| / Σ x t(x): how far the times that travellers chose by are from those that they cause.

    Weights of x alone would overlook a link that is empty only because it was wrongly taken to be jammed.
    """
    caused = bpr.times(point.loaded)
    error, total = np.maximum(point.loaded, point.assumed) @ np.abs(caused - point.times), point.loaded @ caused
    return float(error / total) if total else np.inf if error else 0.0


def iterates(load: Callable[[np.ndarray], np.ndarray], bpr: BPR) -> Iterator[Point]:
    """Every point that is tried, one per loading, without end. The first is free flow."""

    def at(assumed: np.ndarray) -> Point:
        times = bpr.times(assumed)
        return Point(assumed, times, load(times))

    steps: deque[Point] = deque(maxlen=MEMORY)
    yield (point := at(np.zeros_like(bpr.free_flow)))
    yield (point := at(np.minimum(point.loaded, bpr.capacity)))
    while True:
        direction, length = _bounded_direction(point, steps, bpr), 1.0
        if point.gradient @ (bpr.slopes(point.assumed) * direction) >= 0:  # The bounds have turned it uphill.
            steps.clear()
            direction = _bounded_direction(point, steps, bpr)
        for _ in range(MOST_TRIALS):
            yield (trial := at(point.assumed + length * direction))
            step = trial - point
            start, end = point.gradient @ step.times, trial.gradient @ step.times
            if end <= -OVERSHOOT * start and start <= 0:
                break
            length *= np.clip(start / (start - end), 0.1, 0.7) if start < 0 else 0.3
        else:
            steps.clear()
        if end > start:
            steps.append(step)
        point = trial


def _bounded_direction(point: Point, steps: Sequence[Point], bpr: BPR) -> np.ndarray:
    """Times are steep powers of flows, so no flow may change by much of itself, or of its capacity, in one step."""
    flow = point.assumed
    direction = _direction(point, steps, bpr.slopes(flow))
    return direction.clip(-LARGEST_CHANGE * flow, LARGEST_CHANGE * np.maximum(flow, bpr.capacity))


def _direction(point: Point, steps: Sequence[Point], slopes: np.ndarray) -> np.ndarray:
    """The two-loop recursion, with each change of time divided by the slope to make it a change of flow."""
    direction, weights = -point.gradient, []
    for step in reversed(steps):
        weights.append(step.times @ direction / (step.times @ step.gradient))
        direction = direction - weights[-1] * step.gradient
    direction = direction / (1 + _sensitivity(point, steps) * point.assumed * slopes)
    for step, weight in zip(steps, reversed(weights), strict=True):
        direction += (weight - step.gradient @ (slopes * direction) / (step.times @ step.gradient)) * step.assumed
    return direction


def _sensitivity(point: Point, steps: Sequence[Point]) -> float:
    """The share of its flow that a link lost per unit of time in the last step, which scales the first guess."""
    if not steps:
        return 0.0
    step, used = steps[-1], point.assumed + point.loaded
    response = -step.times @ step.loaded
    return float((step.loaded[used > 0] ** 2 * 2 / used[used > 0]).sum() / response) if response > 0 else 0.0
