"""The model that a verb works with: a saved one, or one built from the ``reward`` and ``bellman`` keys."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from omegaconf import DictConfig

from maxent_irl.bellman.layer import SoftBellman
from maxent_irl.blueprints import PlugIn, UnnamedPlugIn
from maxent_irl.coefficients import Coefficients, find_coefficients
from maxent_irl.errors import InputError, listing, suggestion
from maxent_irl.io.example import TRUE_COEFFICIENTS
from maxent_irl.model import RouteChoiceModel
from maxent_irl.network.network import Network
from maxent_irl.runners import data, rewards, saved_runs, settings
from maxent_irl.runners.composing import flatten
from maxent_irl.runners.launch import defaults
from maxent_irl.saving import load_model

log = logging.getLogger(__name__)

CHANGEABLE = ("absorbing", "horizon", "detour", "solver", "tolerance")
"""The ``bellman`` keys that may differ from those of the fit."""


def load_or_build(cfg: DictConfig) -> tuple[RouteChoiceModel, Network]:
    """A model with a value for every coefficient. With ``model=``, this also fills ``cfg.data`` from the fit."""
    if cfg.model is not None:
        model, network = load(cfg)
    else:
        network = data.load_network(cfg.data)
        model = build(cfg, network)
        _require_values(cfg, model)
    set_coefficients(model, settings.named_numbers(cfg, "fixed"), "fixed")
    return model.eval(), network


def load_covariance(cfg: DictConfig) -> pd.DataFrame | None:
    """The robust covariance of the saved estimates, without those that ``fixed`` replaces; None if there is none."""
    saved = None if cfg.model is None else saved_runs.read_results(model_folder(cfg)).get("covariance")
    if not saved:
        return None
    covariance = pd.DataFrame(saved.get("clustered") or saved["robust"], dtype=float)
    free = [name for name in covariance.columns if name not in settings.named_numbers(cfg, "fixed")]
    return covariance.loc[free, free]


def model_folder(cfg: DictConfig) -> Path:
    return Path(str(settings.path(cfg, "model"))).expanduser()


def factory(cfg: DictConfig, network: Network, travellers: pd.DataFrame | None = None) -> rewards.RewardFactory:
    """Without features, a reward takes those of the built-in example, if that is the network."""
    is_example = data.pinned(cfg.data)["name"] == data.EXAMPLE
    return rewards.RewardFactory(network, travellers, list(TRUE_COEFFICIENTS) if is_example else [])


def build(cfg: DictConfig, network: Network, travellers: pd.DataFrame | None = None) -> RouteChoiceModel:
    """A new model, with its coefficients as the reward starts them."""
    reward = factory(cfg, network, travellers).build(settings.plain(cfg.reward))
    preset = settings.named_numbers(cfg, "preset") or None
    return RouteChoiceModel(reward, SoftBellman(**settings.plain(cfg.bellman)), preset=preset)


def set_coefficients(model: RouteChoiceModel, values: Mapping[str, float], key: str) -> None:
    known = find_coefficients(model)
    for name, value in values.items():
        if name not in known:
            raise InputError(f"{key} names '{name}', which is not a coefficient. {suggestion(name, known)}")
        known[name][0].set(name, value)


def _require_values(cfg: DictConfig, model: RouteChoiceModel) -> None:
    named = {id(holder.value) for holder in model.modules() if isinstance(holder, Coefficients)}
    if any(id(parameter) not in named for parameter in model.parameters()):
        raise InputError("This reward has weights that must be learnt. Fit it, and give its folder as model=FOLDER.")
    lists = [value for value in flatten(settings.plain(cfg.reward), "reward.").values() if isinstance(value, dict)]
    fixed = settings.named_numbers(cfg, "fixed")
    set_coefficients(model, fixed, "fixed")
    if not fixed and not settings.is_typed("reward") and cfg.reward.features is None:
        log.info("No model is given, so this uses the built-in example's true coefficients.")
        fixed = TRUE_COEFFICIENTS
        set_coefficients(model, fixed, "fixed")
    stated = {name for values in lists for name in values}
    unset = [name for name, value in model.coefficients.items() if value == (1 if name.startswith("lambda_") else 0)]
    if missing := [name for name in unset if name not in fixed and name not in stated]:
        raise InputError(
            f"There is no value for {listing(missing)}. Give model=FOLDER, or every coefficient, "
            f"as in 'fixed={{{missing[0]}:-1}}'."
        )


def load(cfg: DictConfig) -> tuple[RouteChoiceModel, Network]:
    """The saved model and its network."""
    folder = model_folder(cfg)
    saved = saved_runs.read_config(folder)
    try:
        model = load_model(folder, plugins=_plugins(cfg, saved))
    except UnnamedPlugIn as error:
        value = error.paths[0] if len(error.paths) == 1 else f"'[{','.join(error.paths)}]'"
        raise InputError(
            f"The model in {folder} holds {' and '.join(error.paths)}, which is imported only if you name it. "
            f"If you trust that code, add: reward._target_={value}"
        ) from None
    _apply_settings(cfg, model, saved)
    saved_runs.inherit_data(cfg, folder)
    return model, data.load_network(cfg.data)


def _plugins(cfg: DictConfig, saved: dict[str, Any]) -> list[PlugIn]:
    """Those that this command names. Python code saves no arguments, so for its models they are given again."""
    keys = settings.plain(cfg.reward)
    named = [target for target in dict.fromkeys(rewards.targets(keys)) if not rewards.is_built_in(target)]
    found = [rewards.find(target) for target in named]
    arguments = {name: value for name, value in keys.items() if name != "_target_" and value is not None}
    if not saved and named == [keys["_target_"]] and arguments:
        return [rewards.build_plugin(named[0], found[0], arguments)]
    return list(named)


def _apply_settings(cfg: DictConfig, model: RouteChoiceModel, saved: dict[str, Any]) -> None:
    """Change what may be changed, and refuse any other key that contradicts the fit."""
    own, default = (
        flatten({key: tree[key] for key in ("reward", "bellman", "preset")})
        for tree in (settings.plain(cfg), defaults("fit"))
    )
    fitted, layer = flatten(saved), dict(model.bellman.recipe.arguments)  # type: ignore[union-attr, arg-type]
    changes = {}
    for key, value in own.items():
        group, _, name = key.partition(".")
        if value in (None, "???") and not settings.is_typed(key):
            continue
        if group == "bellman" and (value != default[key] or settings.is_typed(key)) and value != layer[name]:
            if name not in CHANGEABLE:
                raise InputError(_contradiction(key, layer[name]))
            changes[name] = value
        elif group == "preset" and value != model.preset:
            raise InputError(_contradiction(key, model.preset))
        elif group == "reward" and name.endswith("_target_"):
            if rewards.is_built_in(value) and value not in (default.get(key), *rewards.targets(saved.get("reward"))):
                raise InputError(_contradiction(key, fitted.get(key)))
        elif (
            group == "reward"
            and settings.is_typed(key)
            and value != fitted.get(key)
            and (saved or rewards.is_built_in(own["reward._target_"]))
        ):
            raise InputError(_contradiction(key, fitted.get(key)))
    if changes:
        changed = SoftBellman(**layer | changes)
        changed.load_state_dict(model.bellman.state_dict())
        model.bellman = changed


def _contradiction(key: str, fitted: object) -> str:
    return f"{key} cannot be changed in a saved model, which has {fitted}. Leave out either {key} or model."
