"""Recursive logit: z = exp V solves (I − M) z = b, and each query needs only a walk in the elimination tree.

Walks run in ordinary floating point. A batch in which that cannot be trusted is redone in the extended range, which
has no underflow or overflow, and in which a diverging cycle makes infinite only the values that depend on it.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from maxent_irl.bellman.kernels.storage import from_logarithms, to_logarithms
from maxent_irl.bellman.kernels.vectors import ZERO_EXPONENT
from maxent_irl.bellman.problem import Problem, Queries
from maxent_irl.bellman.solvers import by_class
from maxent_irl.bellman.solvers.batches import Batches, plan_batches
from maxent_irl.bellman.solvers.factors import Factor, walk_backward, walk_forward
from maxent_irl.bellman.solvers.ordering import Elimination, elimination
from maxent_irl.bellman.solvers.threads import map_in_order

T = TypeVar("T")

SMALLEST_SAFE_Z = 1e-280
MOST_BYTES_KEPT = 300e6
"""Factors beyond this are made again for the gradient."""


def solve(problem: Problem, queries: Queries, log_exit_weights: Tensor | None = None) -> Tensor:
    """Routes may pass the destination. ``log_exit_weights`` is ln b, ``[draws, exits of all goals]``, by default 0."""
    tree = elimination(problem.topology)
    plan = partial(queries.memo, "batches", partial(plan_batches, tree, queries))
    if log_exit_weights is None:
        exits = queries.exits.lengths[queries.goals()[1]].sum()
        log_exit_weights = torch.zeros(1, exits, dtype=torch.float64).expand(problem.num_draws, -1)
    if by_class.suits(problem, queries, tree):
        values, largest = by_class.solve(problem, queries, log_exit_weights, tree)
        z, exits = values[0].detach().exp().numpy(), log_exit_weights.shape[1]
        if _is_bounded(largest) and not _doubtful(z, largest, lambda: _connected(tree, plan(), exits, 1)).any():
            problem.diagnostics.record("extended_range_share", 0)
            return values
    return _Values.apply(problem.utilities.turn, log_exit_weights, problem, tree, plan())


def _is_bounded(largest: float) -> bool:
    """``largest`` is the largest row sum of (I − M)⁻¹. It is infinite or NaN if a pivot has failed."""
    return largest < SMALLEST_SAFE_Z**-0.5


def _doubtful(z: np.ndarray, largest: float, connected: Callable[[], np.ndarray]) -> np.ndarray:
    """A term lost to underflow is below 1e-308 times two entries of (I − M)⁻¹, and no entry exceeds its row's sum."""
    small = z < SMALLEST_SAFE_Z * largest**2
    return small & connected() if small.any() else small


class _Redone(NamedTuple):
    """The batches that needed the extended range, and z for their queries, which ln z gives back only roughly."""

    batches: np.ndarray
    z: np.ndarray


@dataclass(frozen=True)
class _System:
    """One class under one draw, which uses row ``row`` of the utilities."""

    elimination: Elimination
    plan: Batches
    batches: np.ndarray
    draw: int
    row: int
    threads: int

    def _factor(self, utility: np.ndarray, extended: bool) -> Factor:
        return Factor.of(self.elimination, from_logarithms(utility[self.row], extended))

    def _walk(self, factor: Factor, batches: np.ndarray, log_exit_weights: np.ndarray) -> np.ndarray:
        weights = from_logarithms(log_exit_weights[self.draw], factor.extended)
        return walk_forward(self.elimination, factor.entries, self.plan, batches, weights, self.threads)

    def forward(
        self, utility: np.ndarray, log_exit_weights: np.ndarray, values: np.ndarray
    ) -> tuple[_Redone, list[Factor]]:
        """Write this system's values. Returns what had to be redone, and the factors made."""
        plan, factor, redone = self.plan, self._factor(utility, extended=False), self.batches
        largest = factor.substitute(np.ones(len(self.elimination.order))).max()
        if _is_bounded(largest):
            queries = plan.queries(self.batches)
            z = self._walk(factor, self.batches, log_exit_weights)[queries]
            values[self.draw, queries] = to_logarithms(z)
            connected = partial(_connected, self.elimination, plan, log_exit_weights.shape[1], self.threads)
            doubtful = _doubtful(z, largest, lambda: connected()[queries])
            redone = np.unique(plan.of_query[queries][doubtful])
        if not len(redone):
            return _Redone(redone, np.empty(0, complex)), [factor]
        queries, extended = plan.queries(redone), self._factor(utility, extended=True)
        z = self._walk(extended, redone, log_exit_weights)[queries]
        values[self.draw, queries] = to_logarithms(z)
        return _Redone(redone, z), [factor, extended]

    def backward(
        self, redone: _Redone, kept: list[Factor], arrays: tuple[np.ndarray, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives with respect to this system's utilities and exit weights."""
        (utility, log_exit_weights, values, slopes), flows = arrays, None
        ordinary = np.setdiff1d(self.batches, redone.batches) if len(redone.batches) else self.batches
        for extended, batches in ((False, ordinary), (True, redone.batches)):
            if not len(batches):
                continue
            factor = kept[extended] if kept else self._factor(utility, extended)
            weights = from_logarithms(log_exit_weights[self.draw], extended)
            queries, adjoints = self.plan.queries(batches), np.empty(values.shape[1], weights.dtype)
            z = redone.z if extended else np.exp(values[self.draw, queries])
            adjoints[queries] = _over_z(slopes[self.draw, queries], z)
            more = walk_backward(self.elimination, factor.entries, self.plan, batches, weights, adjoints, self.threads)
            flows = more if flows is None else flows + more
        assert flows is not None
        return factor.turn_counts(flows[: self.elimination.size]), flows[self.elimination.size :]


def _over_z(slope: np.ndarray, z: np.ndarray) -> np.ndarray:
    """∂/∂z from ∂/∂V, in the range of z."""
    quotient = np.divide(slope, z.real, out=np.zeros(len(z)), where=slope != 0)
    return quotient + 1j * np.where(slope != 0, -z.imag, ZERO_EXPONENT) if np.iscomplexobj(z) else quotient


def _connected(tree: Elimination, plan: Batches, num_exits: int, threads: int) -> np.ndarray:
    """Whether any route answers each query: the same walks, with 1 for every entry of the factor."""
    everything = np.arange(len(plan.cost))
    return plan.memo(
        "connected", lambda: walk_forward(tree, np.ones(tree.size), plan, everything, np.ones(num_exits), threads) > 0
    )


def _systems(problem: Problem, tree: Elimination, plan: Batches) -> list[_System]:
    labels = np.flatnonzero(plan.of_class.lengths)
    threads = torch.get_num_threads() if len(labels) * problem.num_draws < torch.get_num_threads() else 1
    rows = problem.rows(labels) * (len(problem.utilities.turn) > 1)
    return [
        _System(tree, plan, plan.of_class[labels.item(i)], draw, row, threads)
        for (draw, i), row in np.ndenumerate(rows)
    ]


def _each(work: Callable[[int], T], systems: list[_System]) -> Iterator[T]:
    """Many systems take a thread each; a few share the threads, one after the other."""
    return (map if systems[0].threads > 1 else map_in_order)(work, range(len(systems)))


class _Values(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, utility: Tensor, log_exit_weights: Tensor, problem: Problem, tree: Elimination, plan: Batches
    ) -> Tensor:
        values, systems = np.empty((problem.num_draws, len(plan.of_query))), _systems(problem, tree, plan)
        arrays = utility.numpy(force=True), log_exit_weights.numpy(force=True), values
        room, kept = MOST_BYTES_KEPT * any(ctx.needs_input_grad), []
        ctx.systems, ctx.redone, ctx.owners = systems, [], []
        for index, (redone, factors) in enumerate(_each(lambda i: systems[i].forward(*arrays), systems)):
            ctx.redone.append(redone)
            problem.diagnostics.record("heaviest_loop", np.nan_to_num(1 - 1 / factors[0].pivots.max(), nan=1))
            if (room := room - sum(factor.entries.nbytes for factor in factors)) >= 0:
                kept += [torch.from_numpy(array) for factor in factors for array in (factor.weights, factor.entries)]
                ctx.owners += [index] * len(factors)
        extended = sum(len(redone.batches) for redone in ctx.redone)
        problem.diagnostics.record("extended_range_share", extended / len(plan.cost) / len(values))
        result = torch.from_numpy(values)
        ctx.save_for_backward(utility, log_exit_weights, result, *kept)  # As tensors, so that checkpointing frees them.
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        utility, log_exit_weights, values, *kept = (tensor.numpy(force=True) for tensor in ctx.saved_tensors)
        systems, factors = ctx.systems, defaultdict(list)
        for owner, weights, entries in zip(ctx.owners, kept[::2], kept[1::2], strict=True):
            factors[owner].append(Factor(systems[owner].elimination, weights, entries))
        # Walks see a gradient of size 1, so that dividing it by z cannot overflow.
        slopes = np.where(np.isfinite(values), gradient.numpy(force=True), 0)
        size = max(slopes.max(), -slopes.min()) or 1.0
        arrays = utility, log_exit_weights, values, slopes / size
        results = _each(lambda i: systems[i].backward(ctx.redone[i], factors.get(i, []), arrays), systems)
        counts, exit_flows = np.zeros(utility.shape), np.zeros(log_exit_weights.shape)
        for system, (turns, exits) in zip(systems, results, strict=True):
            counts[system.row] += size * turns
            exit_flows[system.draw] += size * exits
        return torch.from_numpy(counts), torch.from_numpy(exit_flows), None, None, None
