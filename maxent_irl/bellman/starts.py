"""Earlier solutions, from which iterative solves may start."""

from weakref import WeakKeyDictionary

import numpy as np

MOST_BYTES_OF_VALUES = 400e6
"""Caps what is kept of whole value functions, so that memory does not grow as links × destinations."""


class WarmStarts:
    """The latest solutions for each set of queries, as far as the budget goes. Copies start empty.

    ``layout`` is whatever else decides which value function lies where, and which links can reach the destination.
    """

    def __init__(self) -> None:
        self._kept: WeakKeyDictionary[object, tuple[object, np.ndarray]] = WeakKeyDictionary()

    def get(self, queries: object, layout: object) -> np.ndarray | None:
        kept_for, solutions = self._kept.get(queries, (None, None))
        return solutions if kept_for == layout else None

    def keep(self, queries: object, layout: object, solutions: np.ndarray) -> None:
        others = sum(array.nbytes for key, (_, array) in self._kept.items() if key is not queries)
        if others + solutions.nbytes <= MOST_BYTES_OF_VALUES:
            self._kept[queries] = layout, solutions

    def __reduce__(self) -> tuple[type, tuple]:
        return WarmStarts, ()
