"""From a command line to one job or a sweep of them."""

import functools
from typing import Any

from hydra._internal.hydra import Hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from maxent_irl.errors import InputError
from maxent_irl.runners import settings
from maxent_irl.runners.composing import Loader, flatten, parse, spelt_out, unknown_key
from maxent_irl.runners.job import Job

GROUPS = ("experiment", "data", "reward", "optimizer")
CHECKED_WHEN_BUILT = ("reward", "optimizer")


class Command:
    """A verb with its settings."""

    def __init__(self, verb: str, overrides: list[str], config_dir: str | None, config_name: str | None) -> None:
        self.verb, self.name = verb, config_name or verb
        self.overrides = [spelt_out(line) for line in overrides]
        self.loader = Loader(config_dir)
        self.hydra = Hydra(verb, self.loader)

    def describe(self) -> str:
        cfg = self._compose(self.overrides)
        groups = [group for group in GROUPS if group in cfg or group == "experiment"]
        options = "\n".join(f"  {group}={'|'.join(self.loader.options(group))}" for group in groups)
        return f"groups:\n{options}\n\nkeys:\n" + OmegaConf.to_yaml(self.hydra.get_sanitized_cfg(cfg, "job"))

    def show(self, part: str, resolve: bool) -> None:
        self.hydra.show_cfg(self.name, self.overrides, part, None, resolve)

    def run(self, multirun: bool) -> int:
        swept = [line for line in self.overrides if parse(line).is_sweep_override()]
        if swept and not multirun and "hydra.mode=MULTIRUN" not in self.overrides:
            raise InputError(
                f"{swept[0]} has several values. Add --multirun to sweep over them, or write a list: [a,b]."
            )
        cfg = self._compose([_first_value(line) for line in self.overrides])
        job = Job(self.verb, self.check)
        if multirun or cfg.hydra.mode == RunMode.MULTIRUN:
            from maxent_irl.runners.sweep import sweep

            return sweep(self, job, cfg, swept)
        if (
            cfg.hydra.runtime.choices["hydra/launcher"] != "basic"
            or cfg.hydra.runtime.choices["hydra/sweeper"] != "basic"
        ):
            raise InputError("A launcher or sweeper works only in a sweep. Add --multirun.")
        HydraConfig.instance().set_config(cfg)
        try:
            output = output_of(cfg, "hydra.run.dir")
            job.run(self.hydra.get_sanitized_cfg(cfg, "job"), output)
        finally:
            HydraConfig.instance().cfg = None
        return 0

    def _compose(self, overrides: list[str]) -> DictConfig:
        return self.loader.load_configuration(self.name, overrides, RunMode.RUN)

    def check(self, cfg: DictConfig) -> None:
        """Refuse keys that nothing reads, which a ``+`` or a config file can add, and keys that lack their value."""
        known, tree = defaults(self.verb), OmegaConf.to_container(cfg)
        assert isinstance(tree, dict)
        for name in [str(name) for name in tree if name not in known]:
            if self.verb != "fit" and name in defaults("fit") and not settings.is_typed(name):
                del tree[name]  # An experiment says how to fit, and other verbs take from it what they need.
        leaves, text = flatten(known), str(tree)
        for key, value in flatten(tree).items():
            group = key.partition(".")[0]
            is_open = (
                group in CHECKED_WHEN_BUILT and group in known or any(key.startswith(f"{leaf}.") for leaf in leaves)
            )
            if key not in leaves and not is_open and f"${{{group}" not in text:
                raise InputError(unknown_key(key, known))
            if value == "???" and cfg.get("model") is None:
                raise InputError(f"{key} needs a value. Set it, as in '{key}=[a,b]'.")
        for name, default in known.items():
            if name not in tree or (isinstance(default, dict) and default and not isinstance(tree[name], dict)):
                raise InputError(
                    f"The keys of '{name}' are missing. A config starts with: defaults: [{self.verb}, _self_]"
                )


@functools.cache
def defaults(verb: str) -> dict[str, Any]:
    tree: Any = OmegaConf.to_container(Loader(None).load_configuration(verb, [], RunMode.RUN))
    del tree["hydra"]
    return tree


def output_of(cfg: DictConfig, alias: str) -> str | None:
    """``output``, for which Hydra's own key may stand."""
    output, other = settings.path(cfg, "output"), settings.path(cfg, alias)
    if other == ".":
        return output
    if output not in (None, other):
        raise InputError(f"output and {alias} name different folders. Set only output.")
    return other


def _first_value(line: str) -> str:
    override = parse(line)
    if not override.is_sweep_override():
        return line
    key = override.get_key_element()
    if override.is_interval_sweep():
        return f"{key}={override.value().start}"  # type: ignore[union-attr]
    if override.is_glob_choice_sweep() if hasattr(override, "is_glob_choice_sweep") else "glob(" in line:
        return "seed=0"
    return f"{key}={next(override.sweep_string_iterator())}"
