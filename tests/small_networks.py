"""Small networks and trips for tests."""

from pathlib import Path

import numpy as np
import pandas as pd

import maxent_irl as irl

TUTORIAL = Path(__file__).resolve().parents[1] / "experiments" / "tutorial_networks"


def from_ends(ends, **columns):
    """A network from (tail, head) pairs, with links numbered from 0."""
    links = pd.DataFrame(ends, columns=["from_node_id", "to_node_id"]).assign(link_id=range(len(ends)), **columns)
    return irl.Network(links)


def random_network(seed, nodes=5, links=11, acyclic=False):
    """With parallel links and dead ends, and unless acyclic, self-loops. Features: length, toll."""
    rng = np.random.default_rng(seed)
    ends = rng.integers(nodes, size=(links, 2))
    if acyclic:
        ends = np.sort(ends, axis=1) + np.array([0, 1])
    return from_ends(ends, length=rng.uniform(1, 2, links), toll=rng.uniform(0, 1, links))


def grid(size=4, seed=0):
    """A two-way grid with coordinates. Features: length, toll."""
    rng = np.random.default_rng(seed)
    node = np.arange(size * size).reshape(size, size)
    ends = np.concatenate(
        [np.c_[node[:, :-1].ravel(), node[:, 1:].ravel()], np.c_[node[:-1].ravel(), node[1:].ravel()]]
    )
    links = pd.DataFrame(np.concatenate([ends, ends[:, ::-1]]), columns=["from_node_id", "to_node_id"])
    links = links.assign(link_id=links.index, length=rng.uniform(1, 2, len(links)), toll=rng.uniform(0, 1, len(links)))
    nodes = pd.DataFrame(
        {"node_id": node.ravel(), "x_coord": 500 * (node % size).ravel(), "y_coord": 500 * (node // size).ravel()}
    )
    return irl.Network(links, nodes)


def random_walks(network, count, seed=0, longest=6, table=None, **options):
    """Trips that turn at random."""
    rng, routes = np.random.default_rng(seed), []
    for _ in range(count):
        route = [rng.integers(network.num_links)]
        for _ in range(rng.integers(longest)):
            if len(successors := network.topology.successors[route[-1]]):
                route.append(rng.choice(successors))
        routes.append(network.link_ids[route])
    return irl.Trips(network, routes, table, **options)
