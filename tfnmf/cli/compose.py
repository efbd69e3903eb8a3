"""Composing the Hydra tree, with errors that list the valid choices."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import field, fields, make_dataclass, replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import InterpolationResolutionError, OmegaConfBaseException
from yaml import YAMLError

from tfnmf.cli.arguments import Arguments
from tfnmf.cli.call import Call
from tfnmf.cli.commands import COMMANDS
from tfnmf.cli.hints import check_key, check_output_folder, check_root
from tfnmf.cli.messages import complain
from tfnmf.cli.schema import UNSET, Config
from tfnmf.errors import InputError, chosen
from tfnmf.separation.separator import OPTIONS, Separator

_GROUPS = ("model", "divergence", "stft", "runner", "experiment")
_PLUGINS = {
    "hydra/launcher": "pip install hydra-joblib-launcher adds joblib",
    "hydra/sweeper": "pip install 'tfnmf[optuna]' adds optuna",
}
_PACKAGE_HINT = ". An experiment's file starts with the line `# @package _global_`"
_KINDS = {
    "Integer": "a whole number",
    "Float": "a number",
    "bool": "true or false",
    "non-optional": "a value",
    "NoneType": "a value",
}


@cache
def _schema() -> type:
    """`Config`, with the options of the Separator and of each command."""
    kinds = {x.name: x.type for x in fields(Separator) if x.name in OPTIONS}
    kinds |= {name: own.kind for row in COMMANDS.values() for name, own in row.options.items()}
    added = [
        (name, kind if kind in (int, float, bool, str) else Any, field(default=UNSET))
        for name, kind in kinds.items()
        if name != "parts"
    ]
    added.append(("parts", dict[str, Any], field(default_factory=dict)))
    return make_dataclass("Settings", added, bases=(Config,))


@contextmanager
def composer(arguments: Arguments) -> Iterator["Composer"]:
    ConfigStore.instance().store("schema", _schema())
    # Installed, the tree is inside the package; in a bare checkout it is beside it.
    installed = find_spec("tfnmf.configs")
    tree = (
        Path(installed.origin or "").parent if installed else Path(__file__).parents[2] / "configs"
    )
    with hydra.initialize_config_dir(str(tree), job_name="tfnmf", version_base="1.3"):
        yield Composer(arguments)


class Composer:
    """Turns lists of overrides into checked calls of one command."""

    def __init__(self, arguments: Arguments) -> None:
        self._arguments = arguments
        self._command = COMMANDS[arguments.command]
        self.loader = GlobalHydra.instance().config_loader()
        self.base: list[str] = []
        if arguments.config_dir:
            folder = f"file://{os.path.abspath(arguments.config_dir)}"
            self.base.append(
                f"hydra.searchpath=[{QuotedString(folder, Quote.single).with_quotes()}]"
            )
            self._compose([])  # which adds that folder's files to the groups' options

    def parse(self, words: Sequence[str]) -> list[Override]:
        """Overrides whose top-level keys and choices in groups are all known."""
        parser = OverridesParser.create(self.loader)
        overrides = []
        for word in words:
            try:
                override = parser.parse_override(word)
            except HydraException:
                raise InputError(
                    f"cannot read {word!r} as key=value, and no file has that name"
                ) from None
            check_root(override.key_or_group, self._arguments.command)
            if override.key_or_group in ("model.name", "runner.name"):
                raise InputError(f"write {word.replace('.name', '', 1)}, in place of {word}")
            if word.startswith("model.beta="):
                raise InputError("β belongs to the divergence: write divergence.beta=...")
            if override.key_or_group in _GROUPS or override.key_or_group in _PLUGINS:
                self._check_choice(override)
            overrides.append(override)
        return overrides

    def for_hydra(self, words: Sequence[str]) -> list[str]:
        """The overrides, with the + and ++ that Hydra needs and the user may leave out."""
        return [_for_hydra(word) for word in words]

    def compose(self, words: Sequence[str]) -> DictConfig:
        """The whole configuration, Hydra's own part included."""
        for override in self.parse(words):
            if override.is_sweep_override():
                able = self._command.sweeps
                advice = "add -m to sweep over them" if able else "this command takes one"
                if override.key_or_group == "sources":
                    advice += ". For several stems, write a list: 'sources=[vocals,drums]'"
                if (key := override.key_or_group) == "channels":
                    advice = f"a list is written in brackets, as in {key}=[0,3]"
                raise InputError(f"{override.input_line} gives several values; {advice}")
        words = self.for_hydra(words)
        choices = [word for word in words if _key(word) in _GROUPS or "/" in _key(word)]
        try:
            return self._compose(words)
        except InputError:
            known = OmegaConf.to_container(self._compose(choices))
            for word in words:
                if word not in choices and not word.startswith("+"):
                    check_key(_key(word), known)
            raise

    def call(self, words: Sequence[str], output: Path | None = None) -> Call:
        call = self._call(words, output)
        if not output:
            self._check_one_job(call, words)
        target = output or self._arguments.paths.get("output") or self._command.default_output
        usage = f"usage: tfnmf {call.command} {self._command.usage}"
        if not call.inputs and self._command.takes_inputs:
            raise InputError(f"no input was given; {usage}")
        if not target:
            raise InputError(f"say where to write with output=; {usage}")
        if "=FILE" in usage and str(target).endswith(os.sep) and not os.path.isdir(target):
            raise InputError(f"output={target} names a folder, and a file is wanted; {usage}")
        if "format" in self._command.keys and not output:
            check_output_folder(str(target), call.inputs)
        return call

    def _check_one_job(self, call: Call, words: Sequence[str]) -> None:
        """Tell of what only a sweep would use."""
        if "hydra/sweeper" in map(_key, words):
            raise InputError("hydra/sweeper chooses the jobs of a sweep; add -m")
        if "rank_by" in call.typed_keys:
            raise InputError("rank_by= orders the jobs of a sweep; add -m")
        if "experiment" in call.typed_keys:
            planned = self.compose(words).hydra.sweeper.get("params") or {}
            if keys := [str(key) for key in planned if key not in call.typed_keys]:
                complain(
                    f"warning: this runs one job; the experiment's sweep over {', '.join(keys)} "
                    "needs -m"
                )

    def as_yaml(self, words: Sequence[str]) -> str:
        from tfnmf.cli.shown import resolved_settings

        return OmegaConf.to_yaml(resolved_settings(self._call(words)))

    def _call(self, words: Sequence[str], output: Path | None = None) -> Call:
        arguments, composed = self._arguments, self.compose(words)
        target = output or arguments.paths.get("output") or self._command.default_output
        with open_dict(composed):
            del composed["hydra"]
        written = _without(OmegaConf.to_container(composed), lambda value: value == UNSET)
        call = Call(
            command=arguments.command,
            inputs=arguments.inputs,
            output=Path(target or os.devnull),
            settings=_without(written, lambda value: "${" in str(value)),
            paths={key: path for key, path in arguments.paths.items() if key != "output"},
            overrides=[word for word in words if not _key(word).startswith("hydra")],
            config_dir=arguments.config_dir,
            sweep_folder=Path(arguments.paths["output"]) if output else None,
        )
        with _plain_errors():
            try:
                values = OmegaConf.to_container(composed, resolve=True)
            except InterpolationResolutionError:  # It may refer to a value that the library gives.
                from tfnmf.cli.shown import resolved_settings

                full = OmegaConf.merge(resolved_settings(call), written)
                values = _select(OmegaConf.to_container(full, resolve=True), written)
            typed = OmegaConf.to_container(OmegaConf.merge(OmegaConf.structured(_schema()), values))
        return replace(call, settings=_without(typed, lambda value: value == UNSET))

    def _compose(self, words: Sequence[str]) -> DictConfig:
        with _plain_errors():
            return hydra.compose("config", [*self.base, *words], return_hydra_config=True)

    def _check_choice(self, override: Override) -> None:
        group = override.key_or_group
        if override.is_delete() or override.value() is None:
            raise InputError(f"{group} needs a value")
        options = set(self.loader.get_group_options(group))
        if self._arguments.config_dir:
            options |= {
                file.stem for file in Path(self._arguments.config_dir, group).glob("*.yaml")
            }
        sweeps = override.is_sweep_override()
        for choice in override.sweep_string_iterator() if sweeps else [override.get_value_string()]:
            if group == "divergence" and choice.lstrip("-").replace(".", "", 1).isdigit():
                raise InputError(f"a divergence by its number is written divergence.beta={choice}")
            if group in _PLUGINS and choice not in options:
                raise InputError(
                    f"{group}={choice} is not installed ({_PLUGINS[group]}); "
                    f"choose from {', '.join(sorted(options))}"
                )
            chosen(group, choice.strip("'\""), sorted(options))


def has_sweeper_plugin(config: DictConfig) -> bool:
    return not config.hydra.sweeper._target_.endswith(".BasicSweeper")


def _key(word: str) -> str:
    return word.partition("=")[0].lstrip("+~")


def _for_hydra(word: str) -> str:
    key = _key(word)
    if key in _GROUPS:
        return word.lstrip("+")  # `+experiment=x` is the habit from other Hydra programs.
    if word.startswith("~") and not key.startswith("hydra"):
        return f"++{key}={UNSET}"
    # Only the model's class knows its settings, and the library checks them against it.
    return f"++{word.lstrip('+')}" if key.startswith(("model.", "parts.")) else word


def _without(tree: Any, unwanted: Callable[[Any], bool]) -> dict[str, Any]:
    return {
        key: _without(value, unwanted) if isinstance(value, dict) else value
        for key, value in tree.items()
        if isinstance(value, dict) or not unwanted(value)
    }


def _select(tree: Any, keys: Any) -> Any:
    return {key: _select(tree[key], keys[key]) for key in keys} if isinstance(keys, dict) else tree


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        cause: Any = error.__cause__ or error
        text = str(cause) if isinstance(cause, YAMLError) else str(cause).partition("\n")[0]
        if text.endswith(":"):  # Hydra names the file, and gives the reason on the next line.
            text = " ".join(str(cause).splitlines()[:2]) + _PACKAGE_HINT * ("experiment" in text)
        key = getattr(cause, "full_key", None)
        wanted = next((kind for name, kind in _KINDS.items() if name in text), None)
        if key and wanted:
            raise InputError(f"{key} must be {wanted}, not {cause.value!r}") from None
        raise InputError(f"{key}: {text}" if key else text) from None
