"""Runs kernels on as many threads as ``torch.get_num_threads()``."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

T = TypeVar("T")
R = TypeVar("R")


def map_in_order(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Like ``map``, with few results waiting at any time. No thread outlives the call, so forking stays safe."""
    threads = min(torch.get_num_threads(), len(items))
    if threads <= 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        waiting: deque[Future[R]] = deque()
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > threads + 1:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def per_thread(make: Callable[[], T]) -> Callable[[], T]:
    """A function that gives each thread an object of its own."""
    local = threading.local()

    def get() -> T:
        if not hasattr(local, "made"):
            local.made = make()
        return local.made

    return get
