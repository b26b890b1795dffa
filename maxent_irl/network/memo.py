"""A place to keep what is derived from an immutable object."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


def _lasting(make: Callable[[], T]) -> T:
    """Tensors made in inference mode could not take part in a later backward pass."""
    if not torch.is_inference_mode_enabled():
        return make()
    with torch.inference_mode(False), torch.no_grad():
        return make()


class Memo:
    """``memo(key, make)`` calls ``make`` once per key. Copies and pickles start empty."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}

    def __call__(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._kept:
            self._kept[key] = _lasting(make)
        return self._kept[key]

    def __reduce__(self) -> tuple[type, tuple]:
        return Memo, ()


class BoundedMemo:
    """A memo of tensors that keeps no more once it holds ``most_bytes``, for what grows as links × destinations."""

    def __init__(self, most_bytes: float) -> None:
        self._kept: dict[Hashable, Tensor] = {}
        self._room = most_bytes

    def __call__(self, key: Hashable, make: Callable[[], Tensor]) -> Tensor:
        if key in self._kept:
            return self._kept[key]
        if (tensor := _lasting(make)).nbytes <= self._room:
            self._kept[key], self._room = tensor, self._room - tensor.nbytes
        return tensor
