"""Every solver against the definitions, on random small graphs."""

import itertools
import sys

import numpy as np
import pytest
import torch

import maxent_irl as irl
from tests import textbook
from tests.small_networks import grid, random_network, random_walks

EXTRAS = {
    "logit": (),
    "nested": ("scale",),
    "cross-nested": ("scale", "nest_scale"),
    "local": ("local", "temperature"),
    "everything": ("scale", "nest_scale", "local", "temperature"),
}
SETTINGS = [
    {},
    {"absorbing": True},
    {"discount": 0.8},
    {"horizon": 5},
    {"horizon": 4, "absorbing": True, "discount": 0.9},
]
every_model = pytest.mark.parametrize(("kind", "settings"), list(itertools.product(EXTRAS, SETTINGS)), ids=str)


def random_utilities(network, kind, seed, draws=()):
    rng, turns, links = np.random.default_rng(seed), (*draws, network.num_turns), (*draws, network.num_links)
    fields = {
        "turn": rng.uniform(-4, -2, turns),
        "scale": rng.uniform(0.6, 1.1, links),
        "nest_scale": rng.uniform(0.2, 0.6, turns),
        "local": rng.normal(size=turns),
        "temperature": rng.uniform(0.5, 2, links),
    }
    return irl.Utilities(**{name: torch.tensor(fields[name], requires_grad=True) for name in ("turn", *EXTRAS[kind])})


def log_prob(network, trips, utilities, **settings):
    return irl.SoftBellman(**settings)(network, utilities, trips.pairs).log_prob(trips)


def gradients(values, utilities, seed=0):
    weights = torch.tensor(np.random.default_rng(seed).normal(size=values.shape)) * values.isfinite()
    return torch.cat(
        [g.ravel() for g in torch.autograd.grad(values, list(utilities.tensors().values()), weights, retain_graph=True)]
    )


def cases(count):
    for seed in range(count):
        network = random_network(seed, acyclic=seed % 3 == 2)
        yield seed, network, random_walks(network, 8, seed, destination="link" if seed % 2 else "node")


@every_model
def test_probabilities_follow_the_definitions(kind, settings):
    for seed, network, trips in cases(6):
        utilities = random_utilities(network, kind, seed)
        expected = textbook.log_prob(network, trips, utilities, **settings)
        assert log_prob(network, trips, utilities, **settings)[0].tolist() == pytest.approx(expected, abs=1e-10)


@every_model
def test_fast_and_plain_solvers_agree_with_draws(kind, settings):
    for seed, network, trips in cases(3):
        utilities = random_utilities(network, kind, seed, draws=(3,))
        fast, plain = (log_prob(network, trips, utilities, solver=s, **settings) for s in ("auto", "plain"))
        torch.testing.assert_close(fast, plain, rtol=0, atol=1e-10)
        torch.testing.assert_close(gradients(fast, utilities), gradients(plain, utilities), rtol=0, atol=1e-9)


def assert_gradients_match_finite_differences(network, trips, utilities, settings):
    possible = log_prob(network, trips, utilities, **settings).isfinite()

    def function(*tensors):
        moved = irl.Utilities(**dict(zip(utilities.tensors(), tensors, strict=True)))
        return log_prob(network, trips, moved, **settings)[possible]

    torch.autograd.gradcheck(function, tuple(utilities.tensors().values()), atol=1e-7, rtol=1e-6, fast_mode=True)


@every_model
def test_gradients_match_finite_differences(kind, settings):
    for seed, network, trips in cases(3):
        assert_gradients_match_finite_differences(network, trips, random_utilities(network, kind, seed), settings)


@every_model
def test_policies_give_trips_the_same_probabilities_and_gradients(kind, settings):
    for seed, network, trips in cases(3):
        utilities = random_utilities(network, kind, seed)
        routes = irl.SoftBellman(**settings)(network, utilities, trips.pairs)
        expected, found = routes.log_prob(trips)[0], torch.zeros(len(trips), dtype=torch.float64)
        for policy in routes.policies():
            for row in policy.rows[expected[policy.rows].isfinite().numpy()]:
                stage = np.maximum(len(policy.turn) - 1 - np.arange(trips.links.lengths[row]), 0)
                turns = policy.turn[stage[:-1], trips.turns[row]]
                found[row] = turns.log().sum() + policy.end[stage[-1], trips.links.last[row]].log()
        found = found.masked_fill(expected.isinf(), -torch.inf)
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-10)
        slopes = [gradients(values, utilities) for values in (found, expected)]
        torch.testing.assert_close(*slopes, rtol=0, atol=1e-8)


@every_model
def test_probabilities_of_all_routes_sum_to_one(kind, settings):
    network = irl.Network(random_network(1, nodes=4, links=7).links)
    trip = random_walks(network, 5, seed=3)[4]
    routes = textbook.all_routes(network, trip.pairs.origin[0], textbook.exits_of(trip, 0), longest=9)
    trips = irl.Trips(network, [links for links, _ in routes])
    utilities = random_utilities(network, kind, 0).map(lambda name, x: x - 4 if name == "turn" else x)
    utilities = utilities.map(lambda name, x: x.clamp(max=1) if name == "temperature" else x)
    assert len(routes) > 10
    assert log_prob(network, trips, utilities, **settings).exp().sum().item() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("absorbing", [False, True])
@pytest.mark.parametrize(("acyclic", "horizon"), [(True, None), (False, 6)])
def test_values_and_turn_counts_match_enumeration(acyclic, horizon, absorbing):
    for seed in range(10):
        network = random_network(seed, acyclic=acyclic)
        trips, utility = random_walks(network, 1, seed), np.random.default_rng(seed).normal(size=network.num_turns)
        routes = textbook.all_routes(
            network, trips.pairs.origin[0], textbook.exits_of(trips, 0), horizon or 99, absorbing
        )
        totals = np.array([utility[turns].sum() for _, turns in routes])
        value = textbook.logsumexp(totals)
        counts = np.exp(totals - value) @ [np.bincount(turns, minlength=network.num_turns) for _, turns in routes]

        layer = irl.SoftBellman(absorbing=absorbing, horizon=horizon)
        flows, values = layer(network, torch.tensor(utility), trips.pairs).load(torch.ones(1, dtype=torch.float64))
        assert values.item() == pytest.approx(value, abs=1e-12)
        assert flows.numpy() == pytest.approx(counts, abs=1e-12)


@pytest.mark.parametrize("absorbing", [False, True])
@pytest.mark.parametrize("count", [40, 3000], ids=["pairs", "shared destinations"])
def test_values_and_counts_match_a_dense_inverse_near_divergence(count, absorbing):
    network = grid(7)
    trips = random_walks(network, count, longest=40)
    source, target = network.edge_index
    weights = torch.zeros(network.num_links, network.num_links, dtype=torch.float64)
    utility = torch.tensor(np.random.default_rng(0).normal(size=network.num_turns))
    radius = torch.linalg.eigvals(weights.index_put((source, target), utility.exp())).abs().max()
    utility = (utility + (0.995 / radius).log()).requires_grad_()
    weights, expected = weights.index_put((source, target), utility.exp()), torch.zeros(count, dtype=torch.float64)
    for destination, exits in enumerate(trips.pairs.exits):
        ends = torch.zeros(network.num_links, dtype=torch.float64).index_fill(0, torch.tensor(exits), 1)
        z = torch.linalg.solve(torch.eye(len(ends)) - weights * (1 - ends * absorbing)[:, None], ends)
        rows = trips.pairs.destination == destination
        expected[rows] = z[trips.pairs.origin[rows]].log()

    values = irl.SoftBellman(absorbing=absorbing)(network, utility, trips.pairs).values()
    torch.testing.assert_close(values, expected, rtol=0, atol=1e-10)
    found, wanted = (torch.autograd.grad(v.sum(), utility)[0] for v in (values, expected))
    torch.testing.assert_close(found, wanted, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("kind", ["logit", "cross-nested"])
@pytest.mark.parametrize("draws", [(), (5,)])
def test_threads_change_nothing(kind, draws):
    network = grid(8)
    trips, utilities = random_walks(network, 300, longest=30), random_utilities(network, kind, 0, draws)
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 2, 7):
            torch.set_num_threads(threads)
            values = log_prob(network, trips, utilities)
            results.append((values, gradients(values, utilities)))
    finally:
        torch.set_num_threads(before)
    for result in results[1:]:
        torch.testing.assert_close(result, results[0], rtol=1e-12, atol=1e-12)


def test_warm_starts_and_a_spent_memory_budget_change_nothing(monkeypatch):
    network = grid(6)
    trips, layer = random_walks(network, 12, longest=20), irl.SoftBellman()
    expected = [random_utilities(network, "nested", i, draws) for i, draws in enumerate([(), (), (3,), (3,)])]
    expected = [(u, v := log_prob(network, trips, u), gradients(v, u)) for u in expected]
    layer.warm_start = True
    monkeypatch.setattr("maxent_irl.bellman.solvers.sweeps.MOST_BYTES_OF_VALUES", 128 * network.num_links)
    for utilities, values, slopes in expected:
        found = layer(network, utilities, trips.pairs).log_prob(trips)
        torch.testing.assert_close((found, gradients(found, utilities)), (values, slopes), rtol=0, atol=1e-9)


def test_many_batches_on_an_acyclic_network_agree_with_the_plain_solver():
    network = random_network(0, nodes=60, links=240, acyclic=True)
    trips = random_walks(network, 200, destination="link")
    utilities = random_utilities(network, "nested", 0, draws=(2,))
    fast, plain = (log_prob(network, trips, utilities, solver=solver) for solver in ("auto", "plain"))
    torch.testing.assert_close((fast, gradients(fast, utilities)), (plain, gradients(plain, utilities)))


@pytest.mark.parametrize("settings", [{}, {"absorbing": True}], ids=str)
@pytest.mark.parametrize("kind", ["logit", "local"])
@pytest.mark.parametrize("times", [1, 300], ids=["ordinary", "underflowing"])
def test_a_class_per_trip_agrees_with_the_plain_solver(kind, settings, times):
    network = random_network(3, nodes=12, links=30)
    trips = random_walks(network, 21, longest=12, destination="link").take(np.arange(21), np.arange(21) % 19)
    leaves = random_utilities(network, kind, 0, draws=(19,))
    utilities = leaves.map(lambda name, tensor: times * tensor if name == "turn" else tensor)
    fast, plain = (log_prob(network, trips, utilities, solver=s, **settings) for s in ("auto", "plain"))
    torch.testing.assert_close((fast, gradients(fast, leaves)), (plain, gradients(plain, leaves)))


def test_factors_that_are_not_kept_are_made_again(monkeypatch):
    network = grid(5)
    trips, utilities = random_walks(network, 40, longest=20), random_utilities(network, "logit", 0, draws=(3,))
    utilities = utilities.map(lambda _, turn: turn * torch.tensor([[1], [200], [2]]))
    expected = gradients(log_prob(network, trips, utilities), utilities)
    monkeypatch.setattr("maxent_irl.bellman.solvers.linear.MOST_BYTES_KEPT", 0)
    assert torch.equal(gradients(log_prob(network, trips, utilities), utilities), expected)


def test_an_unfinished_inner_solve_raises(monkeypatch):
    network = grid(4)
    monkeypatch.setattr("maxent_irl.bellman.solvers.newton.MOST_STEPS", 2)
    with pytest.raises(irl.ConvergenceError, match="did not converge"):
        log_prob(network, random_walks(network, 3), random_utilities(network, "nested", 0))


def test_the_order_without_metis_gives_the_same_values(monkeypatch):
    def values():
        network = grid(6)
        return log_prob(network, random_walks(network, 30), random_utilities(network, "logit", 0))

    expected = values()
    monkeypatch.setitem(sys.modules, "pymetis", None)
    torch.testing.assert_close(values(), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("settings", [{}, {"horizon": 10**9}, {"discount": 0.5}, {"solver": "plain"}], ids=str)
def test_the_memory_limit_refuses_before_solving(monkeypatch, settings):
    network = grid(6)
    monkeypatch.setenv("MAXENT_IRL_MAX_SOLVER_GB", "1e-5")
    with pytest.raises(irl.InputError, match="MAXENT_IRL_MAX_SOLVER_GB"):
        log_prob(network, random_walks(network, 3), random_utilities(network, "logit", 0), **settings)
