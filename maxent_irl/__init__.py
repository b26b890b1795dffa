"""Recursive logit and maximum-entropy inverse reinforcement learning for route choice.

The names in ``__all__`` are the public interface; every submodule is internal. They load on first use, so that the
command can answer ``--help`` without importing torch.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "Network": "network.network",
    "Trips": "network.trips",
    "Demand": "network.demand",
    "read_network": "io.networks",
    "read_trips": "io.trips",
    "read_demand": "io.demand",
    "match_traces": "io.matching",
    "example_network": "io.example",
    "write_links": "io.geo_writers",
    "write_report": "report.html",
    "Utilities": "utilities",
    "Coefficients": "coefficients",
    "LinearReward": "rewards.linear",
    "NestedReward": "rewards.nested",
    "CrossNestedReward": "rewards.cross_nested",
    "MixedReward": "rewards.mixed",
    "RegretReward": "rewards.regret",
    "MLPReward": "rewards.mlp",
    "GNNReward": "rewards.gnn",
    "EffectsReward": "rewards.effects",
    "ResidualReward": "rewards.residual",
    "LocalReward": "rewards.local",
    "SoftBellman": "bellman.layer",
    "RouteChoiceModel": "model",
    "save_model": "saving",
    "load_model": "saving",
    "fit": "estimation.fit",
    "FitResult": "estimation.result",
    "MaximumLikelihood": "estimation.maximum_likelihood",
    "Training": "estimation.training",
    "check_reward": "estimation.reward_check",
    "evaluate": "estimation.metrics",
    "cross_validate": "estimation.cross_validation",
    "predict": "prediction.predict",
    "simulate": "prediction.simulate",
    "assign": "prediction.equilibrium",
    "example_trips": "prediction.example",
    "Scenario": "prediction.scenario",
    "ShortestPath": "baselines.shortest_path",
    "max_margin": "baselines.max_margin",
    "ChoiceSets": "baselines.choice_sets",
    "PathLogit": "baselines.path_logit",
    "Error": "errors",
    "InputError": "errors",
    "DivergenceError": "errors",
    "ConvergenceError": "errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'maxent_irl' has no attribute '{name}'")
    return getattr(import_module(f"maxent_irl.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
