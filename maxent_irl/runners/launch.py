"""From a command line to one job or a sweep of them."""

from hydra._internal.hydra import Hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from maxent_irl.errors import InputError
from maxent_irl.runners import settings
from maxent_irl.runners.composing import Loader
from maxent_irl.runners.job import run_job
from maxent_irl.runners.overrides import parse, quoted, spelt_out
from maxent_irl.runners.sweep import run_sweep

GROUPS = ("data", "reward", "optimizer")


class Command:
    """A verb with its settings."""

    def __init__(self, verb: str, words: list[str], config_dir: str | None, config_name: str | None) -> None:
        if verb == "compare" and (folders := [word for word in words if "=" not in word]):
            words = [f"runs=[{','.join(map(quoted, folders))}]", *(word for word in words if word not in folders)]
        self.verb, self.name, self.overrides = verb, config_name or verb, [spelt_out(word) for word in words]
        self.loader = Loader(config_dir)
        self.hydra = Hydra(verb, self.loader)

    def _compose(self) -> DictConfig:
        return self.loader.load_configuration(self.name, self.overrides, RunMode.MULTIRUN)

    def describe(self) -> str:
        cfg = self.hydra.get_sanitized_cfg(self._compose(), "job")
        groups = ["experiment", *(group for group in GROUPS if group == "data" or ("bellman" in cfg and group in cfg))]
        options = "\n".join(f"  {group}={'|'.join(self.loader.options(group))}" for group in groups)
        keys = "".join(f"  {line}" for line in OmegaConf.to_yaml(cfg).splitlines(keepends=True))
        return f"groups:\n{options}\n\nkeys, which docs/configuration.md explains:\n{keys}"

    def show(self, part: str, resolve: bool) -> None:
        self.hydra.show_cfg(self.name, self.overrides, part, None, resolve)

    def run(self, multirun: bool) -> int:
        cfg = self._compose()
        if multirun or cfg.hydra.mode == RunMode.MULTIRUN:
            return run_sweep(self.verb, self.hydra, self.name, self.overrides, cfg, _output(cfg, "hydra.sweep.dir"))
        for line in self.overrides:
            if parse(line).is_sweep_override():
                raise InputError(
                    f"{line} has several values. Add --multirun to sweep over them, or write a list: [a,b]."
                )
        if {cfg.hydra.runtime.choices[f"hydra/{part}"] for part in ("launcher", "sweeper")} != {"basic"}:
            raise InputError("A launcher or sweeper works only in a sweep. Add --multirun.")
        HydraConfig.instance().set_config(cfg)
        try:
            output = _output(cfg, "hydra.run.dir")
            run_job(self.verb, self.hydra.get_sanitized_cfg(cfg, "job"), output)
        finally:
            HydraConfig.instance().cfg = None
        return 0


def _output(cfg: DictConfig, alias: str) -> str | None:
    """``output``, for which Hydra's own key may stand."""
    output, other = settings.path(cfg, "output"), settings.path(cfg, alias)
    return other if output is None and other != "." else output
