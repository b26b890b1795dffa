import gzip
import math
import re

import pytest
import torch
from torch_geometric.data import Data

from maxent_irl import InputError, read_network
from tests.shared_data import shared

nx = pytest.importorskip("networkx")

GRAPHML = """<?xml version="1.0"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key id="w" for="edge" attr.name="length" attr.type="double"><default>7.5</default></key>
  <graph edgedefault="undirected">
    <node id="007"/><node id="7"/><node id="c"/>
    <edge id="01" source="007" target="7"><data key="w">2</data></edge>
    <edge id="e2" source="7" target="c"/>
  </graph>
</graphml>"""


def test_graphml_keeps_ids_applies_defaults_and_doubles_undirected_edges(tmp_path):
    (tmp_path / "a.graphml.gz").write_bytes(gzip.compress(GRAPHML.encode()))
    links = read_network(tmp_path / "a.graphml.gz").links[["link_id", "from_node_id", "to_node_id", "length"]]
    assert links.to_numpy().tolist() == [
        ["01", "007", "7", 2],
        ["01:r", "7", "007", 2],
        ["e2", "7", "c", 7.5],
        ["e2:r", "c", "7", 7.5],
    ]


def test_graphml_with_entities_is_refused(tmp_path):
    (tmp_path / "a.graphml").write_text(GRAPHML.replace("<graphml", '<!DOCTYPE g [<!ENTITY a "x">]><graphml'))
    with pytest.raises(InputError, match="entities"):
        read_network(tmp_path / "a.graphml")


def test_graphml_edges_are_not_lost_to_a_repeated_id(tmp_path):
    (tmp_path / "a.graphml").write_text(GRAPHML.replace('"e2" source="7" target="c"', '"01" source="007" target="7"'))
    with pytest.raises(InputError, match="share both their id and their nodes"):
        read_network(tmp_path / "a.graphml")


def test_osmnx_graphml_has_the_edges_of_its_text_and_lengths_that_fit_its_shapes():
    path = shared("formats/osm/west_oakland_generated.graphml")
    network = read_network(path)
    ends = re.findall(r'<edge source="(\d+)" target="(\d+)"', path.read_text())
    assert list(zip(network.links["from_node_id"], network.links["to_node_id"], strict=True)) == ends
    assert network.geometry.lengths == pytest.approx(network.links["length"], rel=1e-3)
    assert not network.links["highway"].str.contains("[", regex=False).any()
    assert network.settings["crs"] == "EPSG:4326"


def test_networkx_with_parallel_links_loops_shapes_and_lists():
    shapely = pytest.importorskip("shapely")
    graph = nx.MultiDiGraph(crs="EPSG:3067")
    graph.add_nodes_from([(1, {"x": 0, "y": 0, "lon": 25, "lat": 60}), (2, {"x": 10, "y": 0}), (3, {"x": 10, "y": 9})])
    graph.add_edge(1, 2, length=10, highway="primary", osmid=4)
    graph.add_edge(
        1,
        2,
        length=20,
        highway=["service", "primary"],
        osmid=[5, 6],
        geometry=shapely.LineString([(0, 0), (10, -5), (10, 0)]),
    )
    graph.add_edge(2, 3, length=9, highway="service")
    graph.add_edge(3, 3, length=1, highway="service")
    network = read_network(graph)
    assert list(network.link_ids) == ["1", "2", "3", "4"]
    assert network.features(["turn_angle"])[:2, 0].tolist() == pytest.approx([math.pi / 2, 0])
    assert network.link_features(["length*highway@primary"])[:, 0].tolist() == [10, 20, 0, 0]


def test_an_undirected_grid_with_positions():
    graph = nx.grid_2d_graph(3, 3)
    nx.set_node_attributes(graph, {node: node for node in graph}, "pos")
    network = read_network(graph)
    assert network.num_links == 24
    assert network.features(["left_turn", "right_turn", "u_turn"]).sum(dim=0).tolist() == [16, 16, 24]


def test_pyg_graph_with_as_many_nodes_as_edges():
    data = Data(
        edge_index=torch.tensor([[0, 1, 2], [1, 2, 0]]),
        pos=torch.tensor([[0.0, 0], [100, 0], [100, 100]]),
        edge_attr=torch.tensor([[1.0, 4], [2, 5], [3, 6]]),
        length=torch.tensor([7.0, 8, 9]),
    )
    network = read_network(data)
    assert list(network.link_ids) == ["0", "1", "2"]
    assert network.link_features(["edge_attr_1", "length"]).tolist() == [[4, 7], [5, 8], [6, 9]]
    assert network.features(["left_turn"]).sum() == 3


@pytest.mark.parametrize("graph", [Data(x=torch.ones(3)), nx.DiGraph(), nx.empty_graph(3)])
def test_a_graph_without_edges_is_refused(graph):
    with pytest.raises(InputError):
        read_network(graph)
