"""The vector operations of a Newton step. Values are by link, steps by node of the elimination tree."""

import math

from numpy import ndarray

from maxent_irl.bellman.kernels.compile import kernel
from maxent_irl.bellman.kernels.numbers import lane_max, like, load, maximum, store, to_bits, where


@kernel
def residuals(order: ndarray, values: ndarray, backed_up: ndarray, step: ndarray) -> float:
    """Set ``step`` to the Bellman residuals, and return the largest relative to 1 + |V|."""
    worst = like(values, 0.0)
    for node in range(len(order)):
        value = load(values, order[node])
        residual = where(value > -math.inf, load(backed_up, order[node]) - value, 0.0)
        store(step, node, residual)
        relative = maximum(residual, 0.0 - residual) / (maximum(value, 0.0 - value) + 1.0)
        worst = maximum(worst, where(relative < math.inf, relative, math.inf))
    return lane_max(worst)


@kernel
def take_step(order: ndarray, values: ndarray, step: ndarray) -> float:
    """Add the step, and return its largest entry."""
    worst = like(values, 0.0)
    for node in range(len(order)):
        change = load(step, node)
        store(values, order[node], load(values, order[node]) + change)
        change = maximum(change, 0.0 - change)
        worst = maximum(worst, where(change < math.inf, change, math.inf))
    return lane_max(worst)


@kernel
def failed_lanes(pivots: ndarray) -> int:
    """A bit for each lane in which some pivot is infinite."""
    bits = 0
    for node in range(len(pivots)):
        bits |= to_bits(load(pivots, node) > 1e300)
    return bits
