"""Gives each simulated trip of a mixed model one draw, and finds the policies of just those draws."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from maxent_irl.bellman.choice import select_rows
from maxent_irl.bellman.policy import Policy
from maxent_irl.classes import Classes
from maxent_irl.errors import DivergenceError
from maxent_irl.model import RouteChoiceModel
from maxent_irl.network.network import Network
from maxent_irl.network.pairs import Pairs
from maxent_irl.network.ragged import Ragged
from maxent_irl.network.tables import id_column


def drawn_policies(
    model: RouteChoiceModel, network: Network, pairs: Pairs, rng: np.random.Generator
) -> Iterator[Policy]:
    """Policies among which each pair appears once."""
    utilities = model.utilities(network, pairs)
    if (count := utilities.num_draws) == 1:
        yield from model.policies(network, pairs)
        return
    person = np.arange(len(pairs))
    if utilities.panel and "person_id" in pairs.table:
        person = pd.factorize(id_column(pairs.table, "person_id", "demand"))[0]
    classes = model.classes(network, pairs)
    draw = _choose(model, classes, person, count, rng)[person]
    for part in classes.parts():
        utilities = classes.utilities(part).map(lambda _, tensor: torch.atleast_2d(tensor))
        for index, rows in enumerate(Ragged.from_labels(draw[part.rows], count)):
            if len(rows):
                labels, label = np.unique(0 * rows if part.pairs.label is None else part.pairs.label[rows], False, True)
                routes = model.bellman(
                    network, select_rows(utilities, labels * count + index), part.pairs.take(rows, label)
                )
                yield from (replace(policy, rows=part.rows[rows[policy.rows]]) for policy in routes.policies())


def _choose(
    model: RouteChoiceModel, classes: Classes, person: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """For each person, one of the draws whose values are finite for all of their trips."""
    usable = np.ones((person.max() + 1, count), bool)
    for part in classes.parts():
        routes = model.bellman(classes.network, classes.utilities(part), part.pairs)
        draw, row = np.nonzero(routes.shares().numpy() == 0)
        usable[person[part.rows[row]], draw] = False
    if not usable.any(axis=1).all():
        raise DivergenceError("For some person, the values of one trip or another diverge in every draw. Lower the sd.")
    rank = rng.integers(usable.sum(axis=1))
    return (usable.cumsum(axis=1, dtype=np.int32) > rank[:, None]).argmax(axis=1)
