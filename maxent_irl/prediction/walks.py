"""Random walks along a policy."""

import numpy as np
from numba import njit

from maxent_irl import limits
from maxent_irl.bellman.policy import Policy
from maxent_irl.errors import ConvergenceError
from maxent_irl.network.network import Network
from maxent_irl.network.ragged import Ragged, offsets

MOST_LINKS = 100_000
MOST_ATTEMPTS = 100_000
BYTES_PER_LINK = 80  # What Trips needs while it is built.
ENDLESS, CYCLIC, END = -2, -3, -1


class Walker:
    """Draws routes, which leave out a virtual origin. Without cycles, one that repeats a place is drawn again.

    A place is a node, or in a network without nodes a link.
    """

    def __init__(self, network: Network, rng: np.random.Generator, cycles: bool = True) -> None:
        self.network, self.rng = network, rng
        self.head = np.arange(network.roads.num_links)
        self.tail = np.full_like(self.head, len(self.head))
        if network.junctions is not None:
            self.tail, self.head = network.junctions.tail, network.junctions.head
        self._places = 0 if cycles else max(self.tail.max(), self.head.max()) + 1
        self._buffer, self._walked = np.empty(4 * MOST_LINKS, np.int64), 0

    def walk(self, policy: Policy) -> Ragged:
        """One route for each of the policy's pairs."""
        successors, origin = policy.topology.successors, policy.origin
        turn, end = (np.ascontiguousarray(tensor.numpy(force=True)) for tensor in (policy.turn, policy.end))
        chain = successors.ptr, successors.values, turn, end
        stage = np.zeros_like(origin) if policy.stage is None else policy.stage
        lengths, pieces, done = np.zeros(len(origin), np.int64), [], 0
        while done < len(origin):
            places = self.tail, self.head, np.zeros(self._places, np.int64)
            count, used = _fill(chain, places, origin[done:], stage[done:], self.rng, self._buffer, lengths[done:])
            done += count
            if used < 0:
                raise self._failure(used, origin[done])
            self._walked += used
            limits.SOLVER.check(self._walked * BYTES_PER_LINK, f"A sample of {self._walked:,} links")
            pieces.append(self._buffer[:used].copy())
        return Ragged(offsets(lengths), np.concatenate(pieces))

    def _failure(self, cause: int, origin: int) -> ConvergenceError:
        start = "link " * int(origin < len(self.head)) + self.network.link_ids[origin]
        if cause == ENDLESS:
            return ConvergenceError(
                f"A route from {start} had not ended after {MOST_LINKS:,} links: the model makes cycles too "
                "attractive. Make them costlier, raise bellman.discount, or bound routes with bellman.horizon."
            )
        return ConvergenceError(
            f"All of {MOST_ATTEMPTS:,} routes drawn from {start} had a cycle, so a route without one is impossible "
            "or very unlikely. Allow cycles, or leave this pair out of the demand."
        )


@njit(cache=True, nogil=True)
def _fill(
    chain: tuple,
    places: tuple,
    origin: np.ndarray,
    stage: np.ndarray,
    rng: np.random.Generator,
    buffer: np.ndarray,
    lengths: np.ndarray,
) -> tuple[int, int]:
    """Draw routes while the longest allowed one still fits. Returns their number, and their links or a failure."""
    used, stamp = 0, 0
    for trip in range(len(origin)):
        if used + MOST_LINKS > len(buffer):
            return trip, used
        length = CYCLIC
        for _ in range(MOST_ATTEMPTS):
            stamp += 1
            length = _attempt(chain, places, origin[trip], stage[trip], rng, buffer[used : used + MOST_LINKS], stamp)
            if length != CYCLIC:
                break
        if length < 0:
            return trip, length
        lengths[trip] = length
        used += length
    return len(origin), used


@njit(cache=True, nogil=True)
def _attempt(
    chain: tuple, places: tuple, link: int, stage: int, rng: np.random.Generator, route: np.ndarray, stamp: int
) -> int:
    """``seen`` holds ``stamp`` at the places of this attempt, and is empty if cycles are allowed."""
    tail, head, seen = places
    length = 0
    while link != END:
        if link < len(head):
            if length == len(route):
                return ENDLESS
            if len(seen):
                seen[tail[link]] = stamp
                if seen[head[link]] == stamp:
                    return CYCLIC
                seen[head[link]] = stamp
            route[length] = link
            length += 1
        link = _next_link(chain, link, stage, rng.random())
        stage = max(stage - 1, 0)
    return length


@njit(cache=True, nogil=True)
def _next_link(chain: tuple, link: int, stage: int, point: float) -> int:
    """What rounding leaves over goes to the last option that has any probability."""
    ptr, target, turn, end = chain
    chosen = END
    point -= end[stage, link]
    for option in range(ptr[link], ptr[link + 1]):
        if point < 0:
            break
        if turn[stage, option] > 0:
            chosen = target[option]
            point -= turn[stage, option]
    return chosen
