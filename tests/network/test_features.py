"""Feature names and built-in features."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

import maxent_irl as irl
from tests.small_networks import from_ends

CHAIN = [(0, 1), (1, 2), (2, 3), (3, 4)]


@pytest.fixture
def network():
    links = from_ends(
        CHAIN, length=[1000, 2000, 4000, 500], road=["main", "a/b", "main", "lane"], lanes=[2, 1, 2, 1]
    ).links
    return irl.Network(links, define={"km": "length/1000"})


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("length/1000", [2, 4, 0.5]),
        ("km*road@main", [0, 4, 0]),
        ("road@a%2Fb", [1, 0, 0]),
        ("2 * lanes / km", [1, 1, 4]),
        ("lanes@2", [0, 1, 0]),
        ("length>1e3", [1, 1, 0]),
        ("log(lanes)", [0, math.log(2), 0]),
        ("out_degree", [1, 1, 0]),
        ("Length*1e-3", [2, 4, 0.5]),
    ],
)
def test_expressions(network, name, expected):
    assert network.features([name])[:, 0].tolist() == pytest.approx(expected)


def test_categories_expand_and_lose_a_base_level_when_alone(network):
    assert network.expand(["road", "km"]) == ["road@a%2Fb", "road@lane", "km"]
    names = network.expand(["km*road"])
    assert torch.equal(network.features(names).sum(dim=1), network.features(["km"])[:, 0])
    assert network.expand(["km*lanes@"]) == ["km*lanes@1", "km*lanes@2"]
    assert network.expand(["km*period"], pd.DataFrame({"period": ["peak", "off", "off"]})) == ["km*period@peak"]


def test_a_column_wins_over_a_built_in():
    assert from_ends(CHAIN, link_constant=[0, 5, 6, 7]).features(["link_constant"])[:, 0].tolist() == [5, 6, 7]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("lenght", "Did you mean 'length'"),
        ("road", "row 0, column 'road': the value is 'main'"),
        ("road@mian", "Did you mean 'main'"),
        ("length*", "empty factor"),
        ("length/out_degree", "1/out_degree is inf at link 3"),
        ("left_turn", "need coordinates"),
        ("log(km)", "can only be multiplied or divided"),
        ("link_size", "only a RouteChoiceModel"),
    ],
)
def test_bad_features_are_refused(network, name, message):
    with pytest.raises(irl.InputError, match=message):
        trips = irl.Trips(network, [[0, 1]])
        model = irl.RouteChoiceModel(irl.LinearReward([name]))
        network.features([name]) if name == "link_size" else model.prepare(network, trips)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_missing_value_matters_only_in_a_feature_in_use(bad):
    network = from_ends(CHAIN, length=1.0, toll=[0, 0, bad, 0])
    assert network.features(["length"]).sum() == 3
    with pytest.raises(irl.InputError, match="row 2, column 'toll'"):
        network.features(["toll"])


def test_changing_features_in_place_does_not_change_the_network(network):
    network.features(["km"]).zero_()
    assert network.features(["km"]).sum() == 6.5


def test_replaced_columns_carry_gradients_and_leave_the_original_alone(network):
    length = torch.full((4,), 3000.0, requires_grad=True)
    network.with_columns({"length": length}).features(["km*lanes"]).sum().backward()
    assert length.grad.tolist() == pytest.approx([0, 0.001, 0.002, 0.001])
    assert network.features(["km"]).sum() == 6.5


@pytest.mark.parametrize("latitude", [None, 0, 60, -75])
def test_turn_angles_in_metres_and_in_degrees(latitude):
    degrees = np.array([0, 45, -100, 20, 170])
    points = 100 * np.array(
        [[-1, 0], [0, 0], *zip(np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), strict=True)]
    )
    if latitude is not None:
        points = points / 111_195 / [math.cos(math.radians(latitude)), 1] + [25, latitude]
    links = from_ends([(0, 1), *((1, 2 + i) for i in range(5)), (1, 0)]).links
    network = irl.Network(links, pd.DataFrame(points, columns=["x_coord", "y_coord"]).assign(node_id=range(7)))
    angle, left, right = network.features(["turn_angle", "left_turn", "right_turn"])[:6].T
    assert np.degrees(angle.tolist()) == pytest.approx([*degrees, 180], abs=0.01)
    assert (left.tolist(), right.tolist()) == ([0, 1, 0, 0, 1, 0], [0, 0, 1, 0, 0, 0])


def test_angles_follow_the_shape_even_when_it_is_drawn_backwards():
    shapes = ["LINESTRING (0 0, 0 500, 500 500, 500 500)", "LINESTRING Z (900 0 1, 500 0 1, 500 500 1)"]
    nodes = pd.DataFrame({"node_id": range(3), "x_coord": [0, 500, 900], "y_coord": [0, 500, 0]})
    network = irl.Network(from_ends(CHAIN[:2], geometry=shapes).links, nodes)
    assert network.features(["turn_angle"]).item() == pytest.approx(-math.pi / 2)
