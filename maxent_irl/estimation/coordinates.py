"""The tensors that a first-order method moves."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from maxent_irl.estimation.parameters import Parameters


class Coordinates:
    """One tensor of the free named parameters in their natural units, then a copy of each other trainable tensor."""

    def __init__(self, parameters: Parameters, units: np.ndarray) -> None:
        self.parameters, self.units = parameters, units
        named = {slot.tensor for slot in parameters.slots.values()}
        self._others = {i: tensor for i, tensor in enumerate(parameters.tensors) if tensor not in named}
        self._lower, self._upper = torch.tensor(parameters.lower / units), torch.tensor(parameters.upper / units)
        self.tensors = [nn.Parameter(t.detach().clone()) for t in [self._lower, *self._others.values()]]
        self.read()

    @torch.no_grad()
    def read(self) -> None:
        """Take the model's values."""
        self.move_to([torch.tensor(self.parameters.get() / self.units), *self._others.values()])

    @torch.no_grad()
    def write(self) -> None:
        """Put the nearest values within the bounds into the model."""
        self.parameters.set(self.tensors[0].clamp(self._lower, self._upper).numpy() * self.units)
        for own, tensor in zip(self.tensors[1:], self._others.values(), strict=True):
            tensor.copy_(own)

    def copy(self) -> list[Tensor]:
        return [tensor.detach().clone() for tensor in self.tensors]

    @torch.no_grad()
    def move_to(self, target: Sequence[Tensor], share: float = 1.0) -> None:
        """Go a share of the way to a target, stay within the bounds, and update the model."""
        for own, goal in zip(self.tensors, target, strict=True):
            own.copy_(goal if share == 1 else own.lerp(goal.to(own), share))
        self.tensors[0].clamp_(self._lower, self._upper)
        self.write()

    def ascent(self, gradient: Sequence[Tensor]) -> list[Tensor]:
        """A gradient for ``parameters.tensors`` in these coordinates, without what pushes against a bound."""
        named, slope = self.tensors[0], torch.tensor(self.parameters.select(gradient) * self.units)
        blocked = ((named <= self._lower) & (slope < 0)) | ((named >= self._upper) & (slope > 0))
        return [slope.masked_fill(blocked, 0), *(gradient[i] for i in self._others)]


def norm(tensors: Sequence[Tensor]) -> float:
    return float(np.sqrt(sum(tensor.double().square().sum().item() for tensor in tensors)))
