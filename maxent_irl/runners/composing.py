"""Hydra's composition, with the few liberties that spare the user a ``+`` or an ``@``."""

import functools
import re
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.object_type import ObjectType
from hydra.core.override_parser.types import Override
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from maxent_irl.errors import InputError, suggestion
from maxent_irl.runners.keys import FEATURES, OPEN, unknown_key
from maxent_irl.runners.overrides import parse, spelt_out

HYDRA_FOLDERS = (
    "outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}",
    "multirun/${now:%Y-%m-%d}/${now:%H-%M-%S}",
    "${hydra.sweep.dir}/.submitit/%j",
)
HYDRA_SETTINGS = {
    "output_subdir": None,
    "job": {"chdir": False},
    "job_logging": {"root": None},
    "hydra_logging": {"root": None},
}


class Loader(ConfigLoaderImpl):
    """Launchers take the loader with them, so every job of a sweep is composed in the same way.

    Args:
        fallback: the values of the keys that a user's own primary config leaves out.
    """

    def __init__(self, config_dir: str | None = None, fallback: dict[str, Any] | None = None) -> None:
        search_path = create_config_search_path("pkg://maxent_irl.conf")
        if config_dir is not None:
            if not Path(config_dir).is_dir():
                raise InputError(f"--config-dir {config_dir} is not a folder. Give the folder that holds your configs.")
            search_path.prepend("command-line", f"file://{Path(config_dir).resolve()}", SearchPathQuery("schema"))
        version.setbase("1.3")
        super().__init__(search_path)
        self._fallback = fallback or {}
        self.sweep_dir: Path | None = None
        self._values: list[Override] = []

    def load_configuration(
        self,
        config_name: str | None,
        overrides: list[str],
        run_mode: RunMode,
        from_shell: bool = True,
        validate_sweep_overrides: bool = True,
    ) -> DictConfig:
        """A sweep as a whole is composed as its first job, so that ``reward=mlp,gnn`` may come with keys of both."""
        lines = [spelt_out(line) for line in overrides]
        first = [self._first_value(line) for line in lines] if run_mode == RunMode.MULTIRUN else lines
        self._values = [override for override in map(parse, first) if not self._picks_option(override)]
        cfg = super().load_configuration(config_name, first, RunMode.RUN, from_shell, validate_sweep_overrides)
        cfg.hydra.overrides.task = [line for line in lines if not parse(line).is_hydra_override()]
        if self.sweep_dir is not None:
            cfg.hydra.sweep.dir = literal(str(self.sweep_dir))
        return cfg

    def _first_value(self, line: str) -> str:
        override = parse(line)
        if not override.is_sweep_override():
            return line
        if override.is_hydra_override() or override.key_or_group == "output":
            raise InputError(f"{override.key_or_group} cannot be swept. Give it one value.")
        override.config_loader = self
        values = [override.value().start] if override.is_interval_sweep() else override.sweep_string_iterator()  # type: ignore[union-attr]
        for value in values:
            return f"{override.get_key_element()}={value}"
        raise InputError(f"{line} has no values. Give at least one.")

    def options(self, group: str) -> list[str]:
        return self.get_group_options(group, ObjectType.CONFIG)

    def _picks_option(self, override: Override) -> bool:
        group, value = override.key_or_group, override.value()
        if not self.repository.group_exists(group) or isinstance(value, dict):
            return False
        if isinstance(value, str) and "/" not in value and value.removesuffix(".yaml") not in self.options(group):
            extra = " Launchers and sweepers come with: pip install 'maxent-irl[sweeps]'" * override.is_hydra_override()
            raise InputError(f"There is no {group} '{value}'. {suggestion(value, self.options(group))}{extra}")
        return True

    def _compose_config_from_defaults_list(self, defaults: Any, repo: Any) -> DictConfig:
        """The config before the command line's values go in."""
        cfg = super()._compose_config_from_defaults_list(defaults, repo)
        with open_dict(cfg):
            cfg.hydra.merge_with(HYDRA_SETTINGS)
            for place in (cfg.hydra.run, cfg.hydra.sweep):
                if _is_default(place, "dir"):
                    place.dir = "."
            if "max_failure_rate" in cfg.hydra.sweeper:
                _suit_optuna(cfg.hydra.sweeper)
            if "submitit_folder" in cfg.hydra.launcher and _is_default(cfg.hydra.launcher, "submitit_folder"):
                cfg.hydra.launcher.submitit_folder = literal(f"{(self.sweep_dir or Path()).parent}/submitit/%j")
            _fill(cfg, self._fallback)
            _make_room(cfg, [override for override in self._values if not override.is_delete()])
        return cfg


@functools.cache
def defaults(verb: str) -> dict[str, Any]:
    """A verb's keys before any setting."""
    tree: Any = OmegaConf.to_container(Loader().load_configuration(verb, [], RunMode.RUN))
    del tree["hydra"]
    return tree


def _fill(place: DictConfig, fallback: dict[str, Any]) -> None:
    """A reward or an optimiser that says what it is does not get the keys of the default one."""
    for key, value in fallback.items():
        if key not in place.keys():  # noqa: SIM118  Plain ``in`` would overlook a key that awaits its value.
            place[key] = value
        elif isinstance(value, dict) and isinstance(own := place.get(key), DictConfig):
            _fill(own, {} if "_target_" in own or "method" in own else value)


def _is_default(place: DictConfig, key: str) -> bool:
    unresolved: Any = OmegaConf.to_container(place)
    return unresolved[key] in HYDRA_FOLDERS


def _suit_optuna(sweeper: DictConfig) -> None:
    """Higher scores are better, a failed trial ends nothing, and the trials are the same when a sweep resumes."""
    sweeper.direction = "maximize"
    sweeper.max_failure_rate = sweeper.max_failure_rate or 1.0
    if sweeper.sampler.get("seed", 0) is None:
        sweeper.sampler.seed = "${seed}"


def literal(text: str) -> str:
    """Text that OmegaConf will not take for an interpolation."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _make_room(cfg: DictConfig, overrides: list[Override]) -> None:
    """Add the keys that the user may name freely, and refuse any other that is unknown."""
    for override in overrides:
        key, value = override.key_or_group, override.value()
        if override.is_hydra_override() or override.package is not None:
            continue
        parent, _, leaf = key.rpartition(".")
        if FEATURES.fullmatch(key) and _has(cfg, key):
            del OmegaConf.select(cfg, parent)[leaf]
            OmegaConf.update(cfg, key, None)
        elif leaf == "features" and _has(cfg, f"{parent}._target_"):
            OmegaConf.update(cfg, key, None)
        elif override.is_add() or override.is_force_add():
            if not isinstance(value, dict):  # A needless + does no harm.
                OmegaConf.update(cfg, key, None)
        elif (found := OPEN.fullmatch(key)) and _has(cfg, found[1]):
            OmegaConf.update(cfg, key, dict.fromkeys(value) if isinstance(value, dict) else None)
        elif not _has(cfg, key):
            raise InputError(unknown_key(key, OmegaConf.to_container(cfg)))


def _has(cfg: DictConfig, key: str) -> bool:
    node: Any = OmegaConf.to_container(cfg)
    for step in key.split("."):
        if isinstance(node, list):
            return True
        if not isinstance(node, dict) or step not in node:
            return False
        node = node[step]
    return True
