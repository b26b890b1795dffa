"""A place to keep what is derived from an immutable object."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Memo:
    """``memo(key, make)`` calls ``make`` once per key. Copies and pickles start empty."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}

    def __call__(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def __reduce__(self) -> tuple[type, tuple]:
        return Memo, ()
