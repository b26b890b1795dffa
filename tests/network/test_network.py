"""Links, turns and ids."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch_geometric.nn import GCNConv

import maxent_irl as irl
from tests.small_networks import from_ends, grid, random_network


def turn_set(network):
    return set(zip(network.turns.from_link_id, network.turns.to_link_id, strict=True))


@pytest.mark.parametrize("seed", range(10))
def test_turns_join_every_link_to_every_link_that_starts_where_it_ends(seed):
    network = random_network(seed)
    links = list(network.links.itertuples())
    joined = [(k, a) for k in links for a in links if k.to_node_id == a.from_node_id]
    assert network.num_turns == len(joined)
    assert turn_set(network) == {(k.link_id, a.link_id) for k, a in joined}
    expected = [[a.length, a.to_node_id == k.from_node_id, 1] for k, a in joined]
    assert network.features(["length", "u_turn", "link_constant"]).tolist() == expected
    without = irl.Network(network.links, u_turns=False)
    assert turn_set(without) == {(k.link_id, a.link_id) for k, a in joined if a.to_node_id != k.from_node_id}


def test_unsorted_turns_keep_their_attributes_without_nodes():
    links = pd.DataFrame({"link_id": ["c", "007", "1 100002"], "length": [1, 2, 3]})
    turns = pd.DataFrame(
        {"from_link_id": ["1 100002", "c", "c"], "to_link_id": ["c", "1 100002", "007"], "delay": [7, 8, 9]}
    )
    network = irl.Network(links, turns=turns)
    assert network.nodes is None
    assert network.edge_index.tolist() == [[0, 0, 2], [1, 2, 0]]
    assert network.features(["delay", "length"]).tolist() == [[9, 2], [8, 3], [7, 1]]


def test_no_turn_passes_through_a_centroid():
    links = from_ends([(0, 1), (1, 2), (2, 3)]).links
    network = irl.Network(links, pd.DataFrame({"node_id": range(4), "is_centroid": [0, 1, 0, 0]}))
    assert turn_set(network) == {("1", "2")}


def test_ids_match_exactly_first_and_then_without_decimals():
    ids = ["12", "12.0", "13", "014", "1234567890123456789"]
    network = irl.Network(pd.DataFrame({"link_id": ids, "from_node_id": [1.0] * 5, "to_node_id": ["1"] * 5}))
    assert network.link_index(["12.0", 12, 13.0, "13.0", 1234567890123456789]).tolist() == [1, 0, 2, 2, 4]
    assert network.num_turns == 25
    with pytest.raises(irl.InputError, match="no link '14'"):
        network.link_index([14])


def test_pyg_layers_run_on_a_network_and_it_survives_copying():
    network = grid(3)
    assert GCNConv(2, 3).double()(network.link_features(["length", "toll"]), network.edge_index).shape == (24, 3)
    for other in (copy.deepcopy(network), pickle.loads(pickle.dumps(network)), network.clone()):
        assert torch.equal(other.features(["left_turn", "length"]), network.features(["left_turn", "length"]))


LINKS = {"link_id": ["a", "b"], "from_node_id": [1, 2], "to_node_id": [2, 3]}


@pytest.mark.parametrize(
    ("links", "more", "message"),
    [
        (LINKS | {"link_id": ["a", "a"]}, {}, "row 1: link_id 'a' appears twice"),
        (LINKS | {"to_node_id": [2, np.nan]}, {}, "row 1: 'to_node_id' is empty"),
        ({"link_id": ["a"]}, {}, "needs the columns from_node_id and to_node_id"),
        ({"link_id": []}, {}, "has no links"),
        (LINKS, {"nodes": {"node_id": [1, 2]}}, "to_node_id '3' is not in the node table"),
        (LINKS, {"nodes": {"node_id": [1, 2, 3], "is_centroid": [0, "maybe", 0]}}, "is_centroid is 'maybe'"),
        (LINKS, {"turns": {"from_link_id": ["b"], "to_link_id": ["a"]}}, "share no node"),
        (LINKS, {"turns": {"from_link_id": ["a", "a"], "to_link_id": ["b", "b"]}}, "row 1: .* is listed twice"),
        (LINKS, {"turns": {"from_link_id": ["a"], "to_link_id": ["z"]}}, "to_link_id 'z' is not in"),
    ],
)
def test_bad_tables_are_refused_with_the_place_and_cause(links, more, message):
    with pytest.raises(irl.InputError, match=message):
        irl.Network(pd.DataFrame(links), **{name: pd.DataFrame(table) for name, table in more.items()})
