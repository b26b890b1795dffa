"""One factorisation of I − M, and the walks through it."""

from dataclasses import dataclass

import numpy as np

from maxent_irl.bellman.kernels import factor, walk
from maxent_irl.bellman.kernels.storage import lane_zeros, zeros
from maxent_irl.bellman.solvers.batches import Batches
from maxent_irl.bellman.solvers.ordering import Elimination
from maxent_irl.bellman.solvers.threads import map_in_order


@dataclass(frozen=True)
class Factor:
    """The factor of I − M, where ``weights`` holds M by turn, in the ordinary or the extended range."""

    elimination: Elimination
    weights: np.ndarray
    entries: np.ndarray

    @classmethod
    def of(cls, elimination: Elimination, weights: np.ndarray) -> "Factor":
        entries = zeros(elimination.size, np.iscomplexobj(weights))
        entries[elimination.turn_entry] = weights
        factor.factorise(elimination.tree, entries, zeros(elimination.height, np.iscomplexobj(weights)))
        return cls(elimination, weights, entries)

    @property
    def extended(self) -> bool:
        return np.iscomplexobj(self.weights)

    @property
    def pivots(self) -> np.ndarray:
        return self.entries[-len(self.elimination.order) :]

    def substitute(self, numbers: np.ndarray, transposed: bool = False) -> np.ndarray:
        """(I − M)⁻¹, or its transpose, times a vector by node, in place."""
        stacks = zeros(self.elimination.height), zeros(self.elimination.height)
        walk.substitute(self.elimination.tree, self.entries, self.elimination.all_nodes, numbers, stacks, transposed)
        return numbers

    def turn_counts(self, flows: np.ndarray) -> np.ndarray:
        """The derivative with respect to ln M, from the flows that ``walk_backward`` gives."""
        elimination, adjoint, counts = self.elimination, np.empty_like(self.entries), np.empty(len(self.weights))
        stack = zeros(elimination.height, self.extended)
        factor.factorise_backward(elimination.tree, self.entries, flows, adjoint, stack)
        factor.turn_counts(elimination.turn_entry, self.weights, adjoint, counts)
        return counts


def walk_forward(
    elimination: Elimination,
    entries: np.ndarray,
    plan: Batches,
    batches: np.ndarray,
    exit_weights: np.ndarray,
    threads: int,
) -> np.ndarray:
    """z for every query; only those of the given batches are set."""
    result = np.empty(len(plan.of_query), entries.dtype)

    def run(share: np.ndarray) -> None:
        room = _room(elimination, plan, np.iscomplexobj(entries))
        walk.walk(elimination.tree, entries, share, plan.exits, plan.origins, exit_weights, *room, result)

    list(map_in_order(run, _shares(plan, batches, threads)))
    return result


def walk_backward(
    elimination: Elimination,
    entries: np.ndarray,
    plan: Batches,
    batches: np.ndarray,
    exit_weights: np.ndarray,
    adjoints: np.ndarray,
    threads: int,
) -> np.ndarray:
    """The flows through the factor's entries, followed by those through the exits."""

    def run(share: np.ndarray) -> np.ndarray:
        room, flows = _room(elimination, plan, np.iscomplexobj(entries)), np.zeros(len(entries) + len(exit_weights))
        ends, totals = (plan.exits, plan.origins), np.split(flows, [len(entries)])
        walk.walk_backward(elimination.tree, entries, share, *ends, exit_weights, adjoints, *room, *totals)
        return flows

    results = map_in_order(run, _shares(plan, batches, threads))
    total = next(results)
    for flows in results:
        total += flows
    return total


def _shares(plan: Batches, batches: np.ndarray, threads: int) -> list[np.ndarray]:
    """Runs of batches of about equal cost."""
    if threads == 1 or len(batches) <= 1:
        return [batches]
    spent = np.cumsum(plan.cost[batches])
    shares = np.split(batches, np.searchsorted(spent, spent[-1] * np.arange(1, threads) / threads))
    return [share for share in shares if len(share)]


def _room(elimination: Elimination, plan: Batches, extended: bool) -> tuple[tuple, tuple]:
    size, ends = (
        plan.most_nodes,
        plan.memo("most ends", lambda: max(np.diff(e.ptr).max() for e in (plan.exits, plan.origins))),
    )
    sides = tuple(
        walk.Side(
            np.empty(size, np.int64), np.empty(ends, np.int64), lane_zeros(size, extended), lane_zeros(size, extended)
        )
        for _ in range(2)
    )
    return sides, (lane_zeros(elimination.height, extended), lane_zeros(elimination.height, extended))
