"""Recursive logit where nearly every destination has utilities of its own, as with link size.

Factorising then costs far more than walking, so each lane takes a whole system: its own factor and one destination.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from maxent_irl.bellman.kernels import factor, walk
from maxent_irl.bellman.kernels.numbers import LANES
from maxent_irl.bellman.kernels.storage import from_logarithms, lane_zeros, to_logarithms
from maxent_irl.bellman.problem import Problem, Queries
from maxent_irl.bellman.solvers.lanes import BYTES_PER_ROW
from maxent_irl.bellman.solvers.ordering import Elimination
from maxent_irl.bellman.solvers.threads import map_in_order
from maxent_irl.network.ragged import Ragged

FEWEST_CLASSES = 6
MOST_BYTES = 300e6


def suits(problem: Problem, queries: Queries, tree: Elimination) -> bool:
    classes, goals = len(problem.utilities.turn), len(queries.goals()[0])
    size = -(-goals // LANES) * tree.size * BYTES_PER_ROW
    return problem.num_draws == 1 and FEWEST_CLASSES <= classes <= goals <= 2 * classes and size <= MOST_BYTES


def solve(problem: Problem, queries: Queries, log_exit_weights: Tensor, tree: Elimination) -> tuple[Tensor, float]:
    """The values in ordinary floating point, and the largest row sum of any (I − M)⁻¹, by which to judge them."""
    batches = queries.memo("by class", lambda: _batches(queries, tree))
    ends = tree.node[problem.topology.source], tree.node[problem.topology.target]
    values, largest, pivot = _Values.apply(problem.utilities.turn, log_exit_weights, batches, tree, ends)
    problem.diagnostics.record("heaviest_loop", np.nan_to_num(1 - 1 / pivot, nan=1))
    return values, largest


@dataclass(frozen=True)
class _Batch:
    """Each lane's class; and for the exits and the queries, their positions among all and their (node, lane)."""

    label: np.ndarray
    exits: np.ndarray
    exit_places: tuple[np.ndarray, np.ndarray]
    queries: np.ndarray
    query_places: tuple[np.ndarray, np.ndarray]


def _batches(queries: Queries, tree: Elimination) -> list[_Batch]:
    label, destination, goal = queries.goals()
    exits, members, batches = queries.exits.take(destination), Ragged.from_labels(goal, len(label)), []
    for goals in np.split(np.arange(len(label)), range(LANES, len(label), LANES)):
        ends, asked = exits.take(goals), members.take(goals)
        places = (tree.node[ends.values], ends.rows), (tree.node[queries.link[asked.values]], asked.rows)
        batches.append(_Batch(label[goals], exits.positions(goals), places[0], asked.values, places[1]))
    return batches


def _substitute(tree: Elimination, entries: np.ndarray, numbers: np.ndarray, transposed: bool = False) -> np.ndarray:
    stacks = lane_zeros(tree.height), lane_zeros(tree.height)
    walk.substitute(tree.tree, entries, tree.all_nodes, numbers, stacks, transposed)
    return numbers


class _Values(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, utility: Tensor, log_exit_weights: Tensor, batches: list[_Batch], tree: Elimination, ends: tuple
    ) -> tuple[Tensor, float, float]:
        utilities, exit_weights = utility.numpy(force=True), np.exp(log_exit_weights[0].numpy(force=True))
        values, size = np.empty((1, sum(len(batch.queries) for batch in batches))), len(tree.order)

        def run(batch: _Batch) -> tuple[tuple[np.ndarray, ...], tuple[float, float]]:
            weights, entries, z = lane_zeros(utilities.shape[1]), lane_zeros(tree.size), lane_zeros(size)
            weights[:, : len(batch.label)] = from_logarithms(utilities[batch.label], extended=False).T
            entries[tree.turn_entry] = weights
            factor.factorise(tree.tree, entries, lane_zeros(tree.height))
            largest = _substitute(tree, entries, z + 1).max()
            z[batch.exit_places] = exit_weights[batch.exits]
            values[0, batch.queries] = to_logarithms(_substitute(tree, entries, z)[batch.query_places])
            return (weights, entries, z), (largest, entries[-size:].max())

        kept, extremes = zip(*map_in_order(run, batches), strict=True)
        ctx.save_for_backward(log_exit_weights, *(torch.from_numpy(array) for arrays in kept for array in arrays))
        ctx.plan = batches, tree, ends, utility.shape
        largest, pivot = np.max(extremes, axis=0)
        return torch.from_numpy(values), largest, pivot

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor, *_: object) -> tuple:
        log_exit_weights, *kept = (tensor.numpy(force=True) for tensor in ctx.saved_tensors)
        (batches, tree, (source, target), shape), slopes = ctx.plan, gradient[0].numpy(force=True)
        counts, exit_flows = np.zeros(shape), np.exp(log_exit_weights)

        def run(index: int) -> np.ndarray:
            batch, (weights, entries, z) = batches[index], kept[3 * index : 3 * index + 3]
            found, adjoint = z[batch.query_places], lane_zeros(len(z))
            slope = np.where(found > 0, slopes[batch.queries], 0)
            size = np.abs(slope).max() or 1.0  # Dividing a slope of size 1 by z cannot overflow.
            np.add.at(adjoint, batch.query_places, slope / size / np.where(found > 0, found, 1))
            _substitute(tree, entries, adjoint, transposed=True)
            exit_flows[0, batch.exits] *= size * adjoint[batch.exit_places]
            flows = z.take(target, axis=0)
            flows *= weights
            flows *= adjoint.take(source, axis=0)
            return np.multiply(flows.T, size, order="C")

        for batch, flows in zip(batches, map_in_order(run, range(len(batches))), strict=True):
            for label, flow in zip(batch.label, flows, strict=False):
                counts[label] += flow
        return torch.from_numpy(counts), torch.from_numpy(exit_flows), None, None, None
