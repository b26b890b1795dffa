"""Small fitted models for the tests of reports."""

import numpy as np
import pandas as pd

import maxent_irl as irl

FEATURES = {"length": -1.0, "u_turn": -3.0}
MARKUP = '</script><img src=x onerror="document.title=1"> & <!-- {{ 7 * 7 }}'


def grid(side=4, coordinates=True, prefix=""):
    """Two-way streets 100 m apart, whose lengths are drawn."""
    node = np.arange(side * side).reshape(side, side)
    one, other = np.append(node[:, :-1], node[:-1]), np.append(node[:, 1:], node[1:])
    links = pd.DataFrame({"from_node_id": np.append(one, other), "to_node_id": np.append(other, one)})
    links["link_id"] = prefix + links.index.astype(str)
    links["length"] = np.random.default_rng(0).uniform(1.5, 3, len(links))
    nodes = pd.DataFrame(
        {"node_id": node.ravel(), "x_coord": node.ravel() % side * 100, "y_coord": node.ravel() // side * 100}
    )
    return irl.Network(links, nodes if coordinates else None)


def drawn_trips(network, pairs=((0, 15), (3, 12), (13, 2)), count=30):
    demand = irl.Demand(network, pd.DataFrame(pairs, columns=["origin", "destination"]).assign(demand=count))
    return irl.simulate(irl.RouteChoiceModel(irl.LinearReward(FEATURES)), network, demand)


def fitted(network, trips=None, features=("length",), **settings):
    """The arguments of write_report after the path."""
    trips = drawn_trips(network) if trips is None else trips
    model = irl.RouteChoiceModel(irl.LinearReward([*features, "u_turn"]))
    return irl.fit(model, network, trips, **{"fixed": {"u_turn": -3}} | settings), model, network, trips
