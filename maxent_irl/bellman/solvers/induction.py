"""Backward induction: one pass on an acyclic network, or one per link of a bounded horizon."""

import numpy as np

from maxent_irl.bellman.kernels.storage import lane_zeros
from maxent_irl.bellman.solvers.lanes import Batch, Lanes
from maxent_irl.network.ragged import Ragged


class Acyclic:
    """``order`` lists every link after its successors."""

    def __init__(self, lanes: Lanes, order: np.ndarray, rank: np.ndarray) -> None:
        self.lanes, self.order, self.rank = lanes, order, rank
        self.values, self.adjoint = lane_zeros(len(order)), lane_zeros(len(order))
        self.values.fill(-np.inf)
        self._links = order[:0]

    def _between(self, batch: Batch) -> np.ndarray:
        """The links from the first exit to the last query: no other lies on a route."""
        first = self.rank[batch.exits.values].min(initial=len(self.order))
        return self.order[first : self.rank[batch.link].max() + 1]

    def forward(self, batch: Batch) -> np.ndarray:
        self.values[self._links] = -np.inf
        self._links = self._between(batch)
        self.lanes.sweep(self._links, self.values, self.values)
        return self.values[batch.link, batch.lane]

    def backward(self, batch: Batch, slopes: np.ndarray) -> None:
        self.forward(batch)
        self.adjoint[self._links] = 0
        np.add.at(self.adjoint, (batch.link, batch.lane), slopes)
        self.lanes.sweep_backward(self._links, self.values, self.adjoint, self.adjoint)


class Horizon:
    """``values[t + 1]`` holds V where t further links are allowed; ``values[0]`` is −∞."""

    def __init__(self, lanes: Lanes, most_steps: int) -> None:
        self.lanes, size = lanes, len(lanes.links)
        self.values = lane_zeros((most_steps + 2) * size).reshape(most_steps + 2, size, -1)
        self.values[0] = -np.inf
        self.adjoints = lane_zeros(size), lane_zeros(size)

    def forward(self, batch: Batch) -> np.ndarray:
        assert batch.steps is not None
        for stage in range(batch.steps.max() + 1):
            self.lanes.sweep(self.lanes.links, self.values[stage], self.values[stage + 1])
        return self.values[batch.steps + 1, batch.link, batch.lane]

    def backward(self, batch: Batch, slopes: np.ndarray) -> None:
        assert batch.steps is not None
        self.forward(batch)
        (adjoint, onward), stages = self.adjoints, Ragged.from_labels(batch.steps, batch.steps.max() + 1)
        adjoint.fill(0)
        for stage in reversed(range(len(stages))):
            asked = stages[stage]
            np.add.at(adjoint, (batch.link[asked], batch.lane[asked]), slopes[asked])
            onward.fill(0)
            self.lanes.sweep_backward(self.lanes.links, self.values[stage], adjoint, onward)
            adjoint, onward = onward, adjoint
