"""Hydra's composition, with the few liberties that spare the user a ``+`` or an ``@``."""

import re
from pathlib import Path
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.object_type import ObjectType
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from maxent_irl.errors import InputError, suggestion

OPEN = re.compile(r"(start|fixed|bounds|preset|ratios|data\.(define|\w*columns))(\..+)?")
"""Mappings in which the user chooses the names."""
FEATURES = re.compile(r"reward\.(.+\.)?(\w*features|random|components)")
"""Lists that may also be mappings. A new value replaces the old, where Hydra would merge the two."""
PART = re.compile(r"reward((?:[./](?:base|local))+)=(?=[^{])")
"""``reward.base=mlp`` picks from the group ``reward``, which Hydra spells ``reward@reward.base=mlp``."""
PATH = re.compile(r"(output|model|train_trips|data\.(?:root|links|nodes|turns|trips|demand|gps))=([^'\"\[{].*)")

HYDRA_SETTINGS = {
    "output_subdir": None,
    "job": {"chdir": False},
    "job_logging": {"root": None},
    "hydra_logging": {"root": None},
}


class Loader(ConfigLoaderImpl):
    """Launchers take the loader with them, so every job of a sweep is composed in the same way."""

    def __init__(self, config_dir: str | None) -> None:
        search_path = create_config_search_path("pkg://maxent_irl.conf")
        if config_dir is not None:
            if not Path(config_dir).is_dir():
                raise InputError(f"--config-dir {config_dir} is not a folder. Give the folder that holds your configs.")
            search_path.prepend("command-line", f"file://{Path(config_dir).resolve()}", SearchPathQuery("schema"))
        super().__init__(search_path)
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
        overrides = [spelt_out(line) for line in overrides]
        parsed = [parse(line) for line in overrides]
        self._values = [override for override in parsed if not self._picks_option(override)]
        cfg = super().load_configuration(config_name, overrides, run_mode, from_shell, validate_sweep_overrides)
        if self.sweep_dir is not None:
            cfg.hydra.sweep.dir = literal(str(self.sweep_dir))
        return cfg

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
            for place, default in ((cfg.hydra.run, "outputs/${now"), (cfg.hydra.sweep, "multirun/${now")):
                if OmegaConf.to_container(place)["dir"].startswith(default):  # type: ignore[index, call-overload]
                    place.dir = "."
            if "max_failure_rate" in cfg.hydra.sweeper:  # Optuna. Higher scores are better, and trials may fail.
                cfg.hydra.sweeper.merge_with({"direction": "maximize"})
                cfg.hydra.sweeper.max_failure_rate = cfg.hydra.sweeper.max_failure_rate or 1.0
            _make_room(cfg, [override for override in self._values if not override.is_delete()])
        return cfg


def literal(text: str) -> str:
    """Text that OmegaConf will not take for an interpolation."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def spelt_out(line: str) -> str:
    """An override in Hydra's own grammar."""
    if line.startswith("experiment="):
        return f"+{line}"  # Appended, so that it overlays everything else.
    if part := PART.match(line):
        return f"reward@reward{part[1].replace('/', '.')}={line[part.end() :]}"
    if (path := PATH.fullmatch(line)) and not _parses(line):
        quoted = re.sub(r"(\\*)('|$)", lambda found: 2 * found[1] + (found[2] and "\\'"), path[2])
        return f"{path[1]}='{quoted}'"
    return line


def _parses(line: str) -> bool:
    try:
        parse(line)
    except InputError:
        return False
    return True


def parse(line: str) -> Override:
    try:
        return OverridesParser.create().parse_overrides([line])[0]
    except OverrideParseException as error:
        raise InputError(
            f"The setting {line} cannot be read ({str(error).splitlines()[0]}). Write key=value, with lists as "
            "'key=[a,b]' and mappings as 'key={a:1,b:2}', and put unusual names in quotes: 'key=[\"log(a)\"]'."
        ) from None


def _make_room(cfg: DictConfig, overrides: list[Override]) -> None:
    """Add the keys that the user may name freely, and refuse any other that is unknown."""
    for override in overrides:
        key, value = override.key_or_group, override.value()
        if override.is_hydra_override() or override.package is not None:
            continue
        if FEATURES.fullmatch(key) and _has(cfg, key):
            parent, _, leaf = key.rpartition(".")
            del OmegaConf.select(cfg, parent)[leaf]
            OmegaConf.update(cfg, key, None)
        elif override.is_add() or override.is_force_add():
            if value is not None and not isinstance(value, dict | list):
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


def flatten(tree: Any, prefix: str = "") -> dict[str, Any]:
    """The leaves by their dotted keys. A mapping of the user's names counts as one leaf."""
    leaves: dict[str, Any] = {}
    for name, value in tree.items():
        key = f"{prefix}{name}"
        is_branch = isinstance(value, dict) and value and not OPEN.fullmatch(key) and not FEATURES.fullmatch(key)
        leaves |= flatten(value, f"{key}.") if is_branch else {key: value}
    return leaves


def unknown_key(key: str, tree: Any) -> str:
    known = [name for name in flatten(tree) if not name.startswith("hydra.")]
    group = key.partition(".")[0]
    near = [name for name in known if name.startswith(f"{group}.")] if "." in key else []
    elsewhere = [name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2]]
    hint = f"Did you mean '{elsewhere[0]}'?" if elsewhere else suggestion(key, near or [*known, "experiment"])
    if near and group in ("reward", "optimizer"):
        hint += f" The keys depend on {group}=...; an argument that they lack is added as +{key}=..."
    return f"There is no key '{key}'. {hint}"
