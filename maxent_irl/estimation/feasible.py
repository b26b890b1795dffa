"""Finds parameters at which the values are finite.

They are where the matrix M of exp(v / μ) has a spectral radius below 1. Its logarithm is convex in the utilities,
so the search descends a bound on it, and asks the solver only whether it has gone far enough.
"""

import numpy as np
import torch
from torch import Tensor

from maxent_irl.errors import ConvergenceError, DivergenceError
from maxent_irl.estimation.coordinates import Coordinates, norm
from maxent_irl.estimation.likelihood import Evaluation, Likelihood
from maxent_irl.estimation.units import spread
from maxent_irl.utilities import Utilities, UtilityError

WALK_LENGTH = 24
MARGIN = 0.3
MOST_STEPS = 60
MOST_HALVINGS = 12
SAMPLED_TRIPS = (1, 8, 64)


def make_feasible(likelihood: Likelihood, coordinates: Coordinates) -> tuple[Evaluation, bool]:
    """The likelihood at the current parameters or, if values diverge there, nearby; and whether they were moved."""
    try:
        return likelihood.evaluate(), False
    except (DivergenceError, ConvergenceError) as error:
        failure = error
    start = coordinates.copy()
    for count in SAMPLED_TRIPS if any(tensor.numel() for tensor in start) else ():
        rows = spread(np.arange(len(likelihood.trips)), count)
        for step in range(MOST_STEPS):
            if (growth := _descend(likelihood, coordinates, rows)) is None:
                break
            if growth < 0 or step % 4 == 3:
                try:
                    return likelihood.evaluate(), True
                except (DivergenceError, ConvergenceError) as error:
                    failure = error
                if growth < -MARGIN:  # The cause lies with trips outside the sample.
                    break
    try:
        return likelihood.evaluate(), True
    except (DivergenceError, ConvergenceError):
        coordinates.move_to(start)
    if any(tensor.numel() for tensor in start):
        failure.args = (f"No start was found within the fixed values and bounds. {failure}",)
    raise failure


def _descend(likelihood: Likelihood, coordinates: Coordinates, rows: np.ndarray) -> float | None:
    """Take Polyak's step towards a growth safely below 0, and return the new growth; None if nothing lowers it."""

    def growth(row: int) -> Tensor:
        return _growth(likelihood, likelihood.model.utilities(likelihood.network, likelihood.trips.pairs, row))

    def worst() -> tuple[float, int]:
        with torch.no_grad():
            return max((growth(row).item(), row) for row in rows.tolist())

    before, row = worst()
    with torch.enable_grad():
        if not (height := growth(row)).requires_grad:
            return None
        slope = torch.autograd.grad(-height, coordinates.parameters.tensors, materialize_grads=True)
    direction, origin = coordinates.ascent(slope), coordinates.copy()
    if not 1e-9 < norm(direction) < np.inf:
        return None
    length = (max(before, 0) + MARGIN) / norm(direction) ** 2
    for halving in range(MOST_HALVINGS):
        coordinates.move_to([x + length / 2**halving * d for x, d in zip(origin, direction, strict=True)])
        try:
            if (after := worst()[0]) < before:
                return after
        except UtilityError:
            continue
    coordinates.move_to(origin)
    return None


def _growth(likelihood: Likelihood, utilities: Utilities) -> Tensor:
    """ln(Σₖ (Mⁿ 1)ₖ) / n, which bounds the logarithm of the spectral radius from above; for the mean over draws."""
    mean = utilities.map(lambda _, tensor: torch.atleast_2d(tensor).mean(dim=0).to("cpu", torch.float64))
    source, target = likelihood.network.edge_index.cpu()
    utility = mean.turn if mean.scale is None else mean.turn / mean.scale[source]
    utility = utility.clamp(min=-1e30)
    walks = utility.new_zeros(likelihood.network.num_links)
    for _ in range(WALK_LENGTH):
        terms = utility + walks[target]
        top = torch.full_like(walks, -1e30).scatter_reduce(0, source, terms.detach(), "amax")
        walks = top + torch.full_like(walks, 1e-300).index_add(0, source, (terms - top[source]).exp()).log()
    return walks.logsumexp(dim=0) / WALK_LENGTH
