"""Earlier solutions, from which iterative solves may start."""

from weakref import WeakKeyDictionary

import numpy as np

MOST_BYTES_OF_VALUES = 400e6
"""Caps what is kept of whole value functions, so that memory does not grow as links × destinations."""


class WarmStarts:
    """The latest solutions for each set of queries, as far as the budget goes. Copies start empty."""

    def __init__(self) -> None:
        self._kept: WeakKeyDictionary[object, np.ndarray] = WeakKeyDictionary()

    def get(self, queries: object) -> np.ndarray | None:
        return self._kept.get(queries)

    def keep(self, queries: object, solutions: np.ndarray) -> None:
        others = sum(array.nbytes for key, array in self._kept.items() if key is not queries)
        if others + solutions.nbytes <= MOST_BYTES_OF_VALUES:
            self._kept[queries] = solutions

    def __reduce__(self) -> tuple[type, tuple]:
        return WarmStarts, ()
