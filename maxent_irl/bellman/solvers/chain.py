"""Linear solves with a Markov chain's transition probabilities."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from maxent_irl.network.topology import Topology


class Chain:
    """Factorises I − P once, for any number of differentiable solves."""

    def __init__(self, topology: Topology, probability: Tensor) -> None:
        self.topology, self.probability = topology, probability
        self._lu = splu(sp.csc_array(sp.eye_array(topology.num_links) - topology.matrix(probability.numpy(force=True))))

    def solve(self, right: Tensor, transposed: bool = False) -> Tensor:
        """x = b + P x, or x = b + Pᵀ x, for ``[num_links, n]`` right-hand sides b."""
        return _Solve.apply(self.probability, right, self, transposed)

    def substitute(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        return self._lu.solve(right, "T" if transposed else "N")


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, probability: Tensor, right: Tensor, chain: Chain, transposed: bool) -> Tensor:
        solution = torch.from_numpy(chain.substitute(right.numpy(force=True), transposed))
        ctx.save_for_backward(solution)
        ctx.chain, ctx.transposed = chain, transposed
        return solution

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None]:
        (solution,), topology = ctx.saved_tensors, ctx.chain.topology
        adjoint = torch.from_numpy(ctx.chain.substitute(gradient.numpy(force=True), not ctx.transposed))
        before, after = (solution, adjoint) if ctx.transposed else (adjoint, solution)
        return (before[topology.source] * after[topology.target]).sum(dim=1), adjoint, None, None
