"""Hydra's launchers and sweepers, set up without `@hydra.main`.

Hydra 1.3 has no public way to make a plugin's context. This is the only file that relies on its
internals, and the reason why pyproject.toml holds Hydra below 1.4.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn
from hydra.plugins.launcher import Launcher
from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

from tfnmf.cli.compose import Composer

RunTrials = Callable[[Sequence[Sequence[str]]], Sequence[JobReturn]]
"""From each trial's overrides to its result."""


def plugin_config(configs: Composer, words: Sequence[str], root: Path) -> DictConfig:
    """The configuration of a sweep that writes to `root`."""
    # Spelt in hexadecimal, a path passes Hydra's grammar and interpolation whatever it holds.
    OmegaConf.register_new_resolver("tfnmf_path", _from_hex, replace=True)
    folder = f"hydra.sweep.dir=${{tfnmf_path:x{os.fsencode(root.absolute()).hex()}}}"
    return configs.compose([*words, folder])


def make_launcher(
    configs: Composer, config: DictConfig, task: Callable[[DictConfig], None]
) -> Launcher:
    """The launcher that the user chose. It calls `task` once for each job."""
    return Plugins.instance().instantiate_launcher(_context(configs, config), task, config)


def make_sweeper(configs: Composer, config: DictConfig, run_trials: RunTrials) -> Sweeper:
    """The sweeper that the user chose. It hands each batch of its trials to `run_trials`."""
    sweeper = Plugins.instance().instantiate_sweeper(
        hydra_context=_context(configs, config), task_function=print, config=config
    )
    # The Optuna, Ax and Nevergrad plugins keep their state in an inner `sweeper`.
    getattr(sweeper, "sweeper", sweeper).launcher = _TrialLauncher(run_trials)
    return sweeper


@dataclass
class _TrialLauncher(Launcher):
    """Takes the place of a sweeper's launcher, so that trials are checked and run like any jobs."""

    run_trials: RunTrials

    def setup(self, **_: Any) -> None:
        pass

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> Sequence[JobReturn]:
        return self.run_trials(job_overrides)


def _context(configs: Composer, config: DictConfig) -> HydraContext:
    return HydraContext(configs.loader, Callbacks(config))


def _from_hex(text: str) -> str:
    return os.fsdecode(bytes.fromhex(text.removeprefix("x")))
