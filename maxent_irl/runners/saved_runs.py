"""What a fit leaves for later verbs, besides the model: its config and its results."""

import json
import logging
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

from maxent_irl.errors import InputError
from maxent_irl.io.files import split_member
from maxent_irl.runners import data, settings
from maxent_irl.runners.composing import literal
from maxent_irl.runners.folders import checksum

log = logging.getLogger(__name__)

CONFIG, RESULTS = "config.yaml", "results.json"
NETWORK_FILES = ("links", "nodes", "turns")
TEXT_KEYS = ("encoding", "separator", "decimal")
TRIP_KEYS = ("trip_columns", "bad_trips", "bridge_gaps", "parallel_links", "shortest_by")


def write_config(cfg: DictConfig, folder: Path) -> None:
    """The config with absolute paths, from which the fit can be repeated in any working folder."""
    keys = settings.plain(cfg) | {"data": data.pinned(cfg.data), "output": None, "overwrite": False, "resume": False}
    (folder / CONFIG).write_text(OmegaConf.to_yaml(keys), encoding="utf-8")


def checksums(keys: dict[str, Any]) -> dict[str, str]:
    """The SHA-256 of each file of the network and the trips; for a folder, that of each file in it."""
    found = {}
    for key in (*NETWORK_FILES, "trips"):
        path = Path(split_member(Path(keys[key]))[0]) if keys.get(key) else None
        if path is not None and path.is_file():
            found[key] = checksum(path)
        elif path is not None and path.is_dir():
            tables = [
                file for file in sorted(path.iterdir()) if any(key[:-1] in file.name.lower() for key in NETWORK_FILES)
            ]
            found |= {f"{key}/{file.name}": checksum(file) for file in tables if file.is_file()}
    return found


def read_config(folder: Path) -> dict[str, Any]:
    """Plain values, in which nothing is interpolated or imported; empty for a model that Python code saved."""
    keys = _read(folder / CONFIG, yaml.safe_load)
    if keys and not isinstance(keys.get("data"), dict):
        raise InputError(f"{folder / CONFIG} is damaged: it has no data keys. Restore it, or fit the model again.")
    return keys


def read_results(folder: Path) -> dict[str, Any]:
    return _read(folder / RESULTS, json.loads)


def _read(path: Path, parse: Any) -> dict[str, Any]:
    if not path.is_file():
        return {}
    try:
        return dict(parse(path.read_text(encoding="utf-8")))
    except (ValueError, TypeError, yaml.YAMLError):
        raise InputError(f"{path} is damaged. Restore it from a copy, or fit the model again.") from None


def inherit_data(cfg: DictConfig, folder: Path) -> None:
    """Fill the ``data`` keys that the user has left alone from those of the fit."""
    from maxent_irl.runners.launch import defaults

    saved, own, default = read_config(folder).get("data"), settings.plain(cfg.data), defaults("fit")["data"]
    if saved is None:
        if own["links"] is None and own["name"] is None and own["root"] is None:
            raise InputError(f"{folder} does not say which network its model is for. Set data.links.")
        return
    given = {key for key in own if own[key] != default.get(key) or settings.is_typed(f"data.{key}")}
    same_network = not given & {"links", "name"} and not ("root" in given and saved.get("root"))
    inherited = [*data.NETWORK_KEYS, *TEXT_KEYS, *TRIP_KEYS, "destination", "root"]
    if "links" in given or "name" in given:
        inherited = [key for key in inherited if key not in (*NETWORK_FILES, "name", "root")]
    for key in [key for key in inherited if key in saved]:
        value = saved[key]
        if key in NETWORK_FILES and value and not same_network and Path(value).is_relative_to(saved["root"]):
            value = str(Path(value).relative_to(saved["root"]))  # The data have moved to a new root.
        if key == "root" and value and not Path(value).exists():
            continue
        if key not in given:
            OmegaConf.update(cfg, f"data.{key}", _inert(value), merge=False, force_add=True)
        elif key == "define" and value and isinstance(own[key], dict):
            OmegaConf.update(cfg, "data.define", _inert(value) | own[key], merge=False, force_add=True)
    _check_unchanged(cfg, folder, [key for key in NETWORK_FILES if key in inherited and key not in given])


def _inert(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _inert(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_inert(item) for item in value]
    return literal(value) if isinstance(value, str) else value


def _check_unchanged(cfg: DictConfig, folder: Path, inherited: list[str]) -> None:
    files = data.pinned(cfg.data)
    now = checksums({key: files[key] for key in inherited})
    for name, digest in read_results(folder).get("checksums", {}).items():
        key = name.partition("/")[0]
        if key in inherited and now.get(name) != digest:
            state = "has changed" if name in now else "has gone"
            raise InputError(
                f"{files[key]} {state} since the fit in {folder}. "
                f"To apply the model to a network as it is now, name its file: data.{key}=FILE."
            )
