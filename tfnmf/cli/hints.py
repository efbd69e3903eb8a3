"""Refusing a mistyped name with what was probably meant, and the valid choices."""

import difflib
import os
from dataclasses import fields, is_dataclass
from typing import Any

from tfnmf.cli.commands import COMMANDS
from tfnmf.cli.schema import Config
from tfnmf.errors import InputError, chosen

# What other audio and NMF tools call these settings.
_OTHER_TOOLS_NAMES = {
    "output": ("o", "out", "outdir", "out_dir", "output_dir"),
    "model.rank": ("k", "components", "n_components"),
    "fit.n_iter": ("iterations", "max_iter"),
    "stft.sample_rate": ("sr", "rate"),
    "stft.hop": ("hop_length",),
    "runner.workers": ("j", "jobs", "n_jobs"),
    "sources": ("stems",),
    "format": ("codec", "ext", "mp3", "flac"),
}
_AUDIO_SUFFIXES = {"wav": "wav", "flac": "flac", "mp3": "mp3", "opus": "opus", "m4a": "m4a"}
_AUDIO_SUFFIXES |= {"ogg": "opus", "aac": "m4a", "mp4": "m4a", "aif": "wav24", "aiff": "wav24"}
_INPUT_KEYS = ("i", "in", "input", "inputs", "file", "path")


def _suggestion(guess: str) -> str:
    return f" (did you mean {guess}?)" if guess else ""


def _roots(command: str) -> list[str]:
    return [name for name in COMMANDS[command].keys if name != "hydra"]


def nested_keys() -> list[str]:
    """Every `section.name` of the schema, and the models' most common settings."""
    sections = {field.name: field.type for field in fields(Config) if is_dataclass(field.type)}
    nested = [f"{name}.{field.name}" for name, kind in sections.items() for field in fields(kind)]
    return ["model.rank", "model.states", *nested]


def meant_setting(key: str, command: str) -> str:
    """The setting of this command that `key` stands for, or "" if none is near."""
    roots, key = _roots(command), key.lower().replace("-", "_")
    root, _, rest = key.partition(".")
    if close := difflib.get_close_matches(root, roots, 1, 0.75):
        return f"{close[0]}.{rest}" if rest else close[0]
    names = [(leaf.partition(".")[2], leaf) for leaf in nested_keys()]
    names += [(other, own) for own, others in _OTHER_TOOLS_NAMES.items() for other in others]
    leaves = {name: own for name, own in names if own.partition(".")[0] in roots}
    close = difflib.get_close_matches(key.rpartition(".")[2], leaves, 1, 0.75)
    return leaves[close[0]] if close else ""


def check_root(key: str, command: str) -> None:
    """Refuse a key whose first part this command does not take."""
    root = key.replace("/", ".").partition(".")[0]
    if root in COMMANDS[command].keys:
        return
    if takers := [name for name, other in COMMANDS.items() if root in other.keys]:
        raise InputError(f"{key} does not apply to `tfnmf {command}`, only to {', '.join(takers)}")
    if key in _INPUT_KEYS:
        raise InputError(f"inputs have no {key}=; usage: tfnmf {command} {COMMANDS[command].usage}")
    raise InputError(
        f"unknown setting {key!r}{_suggestion(meant_setting(key, command))}; "
        f"choose from {', '.join(_roots(command))}"
    )


def check_output_folder(output: str, inputs: list[str]) -> None:
    """Refuse a new folder that is named like an audio file, unless it is named after an input."""
    base, suffix = os.path.splitext(output)
    format = _AUDIO_SUFFIXES.get(suffix[1:].lower())
    names = {os.path.basename(path).removesuffix(".safetensors") for path in inputs}
    if format and not os.path.isdir(output) and os.path.basename(output) not in names:
        raise InputError(
            f"output is the folder that gets a file for each stem, so write output={base} "
            f"format={format}. For a folder called {output}, end it with {os.sep}"
        )


def check_key(key: str, tree: Any) -> None:
    """Refuse a key that is no single value in the nested dicts of `tree`."""
    node, parts = tree, key.split(".")
    for depth, part in enumerate(parts):
        above = ".".join(parts[:depth])
        if not isinstance(node, dict):
            raise InputError(f"{above} has no settings inside it; write {above}=...")
        if part not in node:
            choices = [f"{above}.{name}" for name in node if name != "name"]
            chosen("setting", f"{above}.{part}", choices)
        node = node[part]
    if isinstance(node, dict) and parts[0] != "hydra":
        raise InputError(f"{key} is a section; set {', '.join(f'{key}.{name}' for name in node)}")
