"""The text "false" is truthy, so a flag must refuse it."""

import pandas as pd
import pytest

import maxent_irl as irl


def model(value=-1.0):
    return irl.RouteChoiceModel(irl.LinearReward({"link_constant": value}))


def test_text_does_not_overwrite_a_saved_model(tmp_path):
    irl.save_model(model(), tmp_path)
    with pytest.raises(irl.InputError, match="overwrite cannot be 'false'"):
        irl.save_model(model(-2.0), tmp_path, overwrite="false")
    assert irl.load_model(tmp_path).coefficients == {"link_constant": -1.0}


@pytest.mark.parametrize("flag", ["correlated", "panel"])
def test_text_does_not_change_a_mixed_reward(flag):
    features = ["link_constant", "u_turn"]
    with pytest.raises(irl.InputError, match=f"{flag} cannot be 'false'"):
        irl.MixedReward(irl.LinearReward(features), features, **{flag: "false"})


def test_text_does_not_allow_cycles():
    network = irl.read_network(pd.DataFrame({"from_node_id": [1, 2], "to_node_id": [2, 3]}))
    demand = irl.Demand(network, pd.DataFrame({"origin": [1], "destination": [3], "demand": [1.0]}))
    with pytest.raises(irl.InputError, match="cycles cannot be 'false'"):
        irl.simulate(model(), network, demand, cycles="false")
