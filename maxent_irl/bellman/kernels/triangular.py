"""Linear solves on an acyclic network, which needs no factor."""

from numpy import ndarray

from maxent_irl.bellman.kernels.compile import kernel


@kernel
def substitute_in_order(
    ptr: ndarray, target: ndarray, weights: ndarray, order: ndarray, numbers: ndarray, transposed: bool
) -> None:
    """Replace ``numbers`` by (I − M)⁻¹, or its transpose, times them. ``order`` lists links after their successors."""
    for position in range(len(order)):
        link = order[len(order) - 1 - position if transposed else position]
        for turn in range(ptr[link], ptr[link + 1]):
            if transposed:
                numbers[target[turn]] += weights[turn] * numbers[link]
            else:
                numbers[link] += weights[turn] * numbers[target[turn]]
