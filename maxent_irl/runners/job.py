"""One run of a verb."""

import logging
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from maxent_irl.errors import InputError, listing
from maxent_irl.runners import messages, settings
from maxent_irl.runners.composing import flatten
from maxent_irl.runners.folders import RunFolder
from maxent_irl.runners.verbs import VERBS

log = logging.getLogger(__name__)

NOT_OF_THE_RESULT = ("output", "overwrite", "resume", "threads", "device")


@dataclass(frozen=True)
class Job:
    verb: str
    check: Callable[[DictConfig], None]

    def run(self, cfg: DictConfig, output: str | None) -> float | None:
        """Do the work in the folder ``output``, and return the score."""
        self.check(cfg)
        seed, threads = settings.count(cfg, "seed", least=0), settings.count(cfg, "threads")
        if seed is None:
            raise InputError("seed cannot be null. Give a whole number.")
        if messages.is_distributed() and self.verb != "fit":
            raise InputError(f"Only fit runs over several processes. Start {self.verb} without torchrun.")
        if not messages.is_writer():
            with tempfile.TemporaryDirectory() as scratch:
                return self._work(cfg, Path(scratch), seed, threads)
        keys = {key: value for key, value in flatten(settings.plain(cfg)).items() if key not in NOT_OF_THE_RESULT}
        overwrite, resume = settings.flag(cfg, "overwrite"), settings.flag(cfg, "resume")
        with RunFolder(output, self.verb, keys, overwrite=overwrite, resume=resume) as folder:
            if folder.is_done:
                log.info("%s holds this run already, finished.", folder.path)
                return folder.score
            folder.refuse_clashes(VERBS[self.verb].files)
            OmegaConf.update(cfg, "output", str(folder.path).replace("${", "\\${"))
            score = self._work(cfg, folder.draft, seed, threads)
            print(f"Wrote to {folder.path}: {listing(folder.publish(score), 12)}")
            return score

    def _work(self, cfg: DictConfig, output: Path, seed: int, threads: int | None) -> float | None:
        with _torch_settings(seed, threads):
            return import_module(f"maxent_irl.runners.{self.verb}").run(cfg, output)


@contextmanager
def _torch_settings(seed: int, threads: int | None) -> Iterator[None]:
    import torch

    before = torch.get_num_threads()
    torch.manual_seed(seed)
    torch.set_num_threads(threads or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)
