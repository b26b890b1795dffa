"""Underflow, overflow, divergence and links that lead nowhere."""

import math

import numpy as np
import pytest
import torch

import maxent_irl as irl
from tests.small_networks import from_ends, grid, random_walks


def values_and_counts(network, utility, trips, **settings):
    utility = utility.clone().requires_grad_()
    values = irl.SoftBellman(**settings)(network, utility, trips.pairs).values()
    return values.detach(), torch.autograd.grad(values.sum(), utility)[0]


def length_model(scale=None, **settings):
    reward = irl.LinearReward({"length": -1.0})
    reward = reward if scale is None else irl.NestedReward(reward, {"link_constant": math.log(scale)})
    return irl.RouteChoiceModel(reward, irl.SoftBellman(**settings))


@pytest.mark.parametrize("absorbing", [False, True])
@pytest.mark.parametrize("cost", [100, 1e4, 1e7])
def test_values_far_below_the_range_of_a_double(cost, absorbing):
    network = grid(8)
    trips = random_walks(network, 60, longest=60)
    utility = -cost - network.features(["length"])[:, 0]
    found = values_and_counts(network, utility, trips, absorbing=absorbing)
    assert found[0].min() < -745
    expected = values_and_counts(network, utility, trips, absorbing=absorbing, solver="plain")
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("size", [300, 800, 5000])
def test_a_potential_that_overflows_and_underflows_shifts_values_and_nothing_else(size):
    network = grid(5)
    trips, (before, after) = random_walks(network, 40, longest=15, destination="link"), network.edge_index
    utility = -network.features(["length"])[:, 0]
    potential = torch.tensor(np.random.default_rng(0).uniform(-size, size, network.num_links))
    values, counts = values_and_counts(network, utility, trips)
    found = values_and_counts(network, utility + potential[after] - potential[before], trips)
    shift = potential[trips.links.last] - potential[trips.links.first]
    torch.testing.assert_close(found, (values + shift, counts), rtol=1e-9, atol=1e-9)


def test_flows_are_conserved_up_to_the_largest_values_and_refused_beyond():
    network = grid(6)
    trips, length = random_walks(network, 30, longest=40), network.features(["length"])[:, 0]
    counts = values_and_counts(network, -1e12 * length, trips)[1]
    torch.testing.assert_close(counts, counts.round(), rtol=0, atol=1e-9)
    with pytest.raises(irl.InputError, match="rounding outweighs"):
        values_and_counts(network, -1e17 * length, trips)


def test_an_acyclic_network_does_not_overflow():
    network = from_ends([(i // 2, i // 2 + 1) for i in range(2400)], length=-1.0)
    trips = irl.Trips(network, [range(0, 2400, 2)])
    assert length_model().log_prob(network, trips).item() == pytest.approx(-1199 * math.log(2))


# From link 0 a road leads on to node 3, and another into a knot of links 4 and 5, from which link 6 goes to node 6.
KNOT = [(0, 1), (1, 2), (2, 3), (1, 4), (4, 5), (5, 4), (5, 6), (1, 3)]


@pytest.mark.parametrize("scale", [None, 0.7])
@pytest.mark.parametrize("knot_length", [0.0, -0.001, -50.0, -2000.0])
def test_divergence_is_local_and_names_the_knot(scale, knot_length):
    network, model = from_ends(KNOT, length=[1, 1, 1, 1, knot_length, knot_length, 1, 2]), length_model(scale)
    log_prob = model.log_prob(network, irl.Trips(network, [[0, 1, 2]]))
    assert log_prob.item() == pytest.approx(math.log(0.5))
    log_prob.backward()
    assert all(p.grad.abs().max() < 1e-12 for p in model.parameters())
    with pytest.raises(irl.DivergenceError, match=r"links [45], [45] .*bellman\.horizon") as error:
        model.log_prob(network, irl.Trips(network, [[0, 1, 2], [0, 3, 4, 6]]))
    assert sorted(error.value.links) == ["4", "5"]


def test_a_knot_behind_an_absorbing_destination_does_no_harm():
    network = from_ends([*KNOT, (1, 4)], length=[1, 1, 1, 1, -1, -1, 1, 2, 1])
    trips = irl.Trips(network, [[0, 3]])
    assert length_model(absorbing=True).log_prob(network, trips).item() == pytest.approx(math.log(0.5))
    with pytest.raises(irl.DivergenceError):
        length_model().log_prob(network, trips)


@pytest.mark.parametrize("settings", [{"horizon": 8}, {"discount": 0.9}], ids=str)
def test_bounded_and_discounted_models_are_finite_for_any_utilities(settings):
    network = from_ends(KNOT, length=-3.0)
    assert length_model(**settings).log_prob(network, irl.Trips(network, [[0, 3, 4, 6]])).isfinite().all()


def test_the_plain_solver_raises_where_values_diverge(monkeypatch):
    monkeypatch.setattr("maxent_irl.bellman.solvers.plain.MOST_SWEEPS", 200)
    network = from_ends(KNOT, length=-1.0)
    with pytest.raises(irl.ConvergenceError):
        length_model(solver="plain").log_prob(network, irl.Trips(network, [[0, 3, 4, 6]]))


@pytest.mark.parametrize("scale", [None, 1.0])
def test_a_diverging_draw_gives_probability_zero(scale):
    network = from_ends(KNOT, length=1.0)
    trips, betas = (
        irl.Trips(network, [[0, 3, 4, 6]]),
        torch.tensor([-1.0, 0.5], dtype=torch.float64, requires_grad=True),
    )
    scales = None if scale is None else torch.ones(network.num_links)
    layer = irl.SoftBellman()
    routes = layer(network, irl.Utilities(betas[:, None] * network.features(["length"]).T, scales), trips.pairs)
    log_prob = routes.log_prob(trips)
    assert log_prob[:, 0].tolist() == pytest.approx([math.log(1 - math.exp(-2)), -math.inf])
    assert layer.diagnostics["diverged_draws"] == 0.5
    log_prob.logsumexp(0).backward()
    assert betas.grad.tolist() == pytest.approx([-2 / math.expm1(2), 0])


@pytest.mark.parametrize("scale", [None, 1.0])
def test_a_closed_turn_is_never_taken(scale):
    network = from_ends([*KNOT, (3, 0)], length=1.0)
    utility = torch.where(network.edge_index[1] == 7, -torch.inf, -1.0).double().requires_grad_()
    trips, scales = irl.Trips(network, [[0, 1, 2], [0, 7]]), None if scale is None else torch.ones(network.num_links)
    log_prob = irl.SoftBellman(absorbing=True)(network, irl.Utilities(utility, scales), trips.pairs).log_prob(trips)[0]
    assert log_prob.tolist() == pytest.approx([0, -math.inf])
    log_prob[0].backward()
    assert utility.grad.abs().max() < 1e-12


@pytest.mark.parametrize("settings", [{}, {"horizon": 2}, {"discount": 0.5}, {"solver": "plain"}], ids=str)
def test_a_network_without_turns(settings):
    network = from_ends([(0, 1), (2, 3)], length=1.0)
    assert length_model(**settings).log_prob(network, irl.Trips(network, [[0], [1]])).tolist() == [0, 0]


def test_impossible_trips_are_named_with_the_reason():
    network = from_ends(KNOT, length=1.0)
    trips = irl.Trips(network, [[0, 7], [0, 1, 2], [3, 4, 5]])
    assert irl.SoftBellman(horizon=2).impossible(network, trips).keys() == {1, 2}
    assert irl.SoftBellman(detour=1.5).impossible(network, trips) == {2: "has 3 links, but bellman.detour allows 2"}
    assert "passes its destination" in irl.SoftBellman(absorbing=True).impossible(network, trips)[2]


def test_a_detour_factor_is_a_horizon_for_each_trip():
    network = grid(4)
    trips = irl.Trips(network, [[0, 1], [0, 1, 2]])
    found = length_model(detour=2.0).log_prob(network, trips).tolist()
    assert found == pytest.approx([length_model(horizon=2 * n).log_prob(network, trips)[n - 2].item() for n in (2, 3)])


@pytest.mark.parametrize(
    "settings",
    [
        {"discount": 1.5},
        {"horizon": 0},
        {"horizon": 2.5},
        {"detour": 0.5},
        {"horizon": 3, "detour": 2},
        {"solver": "x"},
    ],
)
def test_senseless_settings_are_refused_by_name(settings):
    with pytest.raises(irl.InputError, match=f"bellman.{next(iter(settings))}"):
        irl.SoftBellman(**settings)
