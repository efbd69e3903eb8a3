"""Dividing the words of a call into paths and overrides.

Paths never reach Hydra, whose grammar gives a meaning to most punctuation.
"""

import os
import re
import shlex
from dataclasses import dataclass, field

from tfnmf.cli.commands import COMMANDS
from tfnmf.cli.hints import meant_setting, nested_keys
from tfnmf.errors import InputError, chosen

_PATH_SETTING = re.compile(r"\+{0,2}(output|root|score|dictionary(?:\.[^=]+)?)=(.*)", re.S)
_OVERRIDE = re.compile(r"(?:\+{0,2}([A-Za-z_]\w*)[\w./@-]*=.*|~([a-z_]+)[\w.]*)", re.S)
_MOST_WORDS = 20
_DASHES = "-–—"  # Word processors turn the first into the others.
_ALL_KEYS = {key for command in COMMANDS.values() for key in command.keys}


@dataclass
class Arguments:
    command: str = ""
    inputs: list[str] = field(default_factory=list)
    paths: dict[str, str] = field(default_factory=dict)  # output, root, score, dictionary[.NAME]
    overrides: list[str] = field(default_factory=list)
    config_dir: str | None = None
    multirun: bool = False
    show_config: bool = False
    help: bool = False


def parse_arguments(words: list[str]) -> Arguments:
    found = Arguments(help=not words)
    remaining = iter(words)
    for word in remaining:
        if word in ("-h", "--help") or (word == "help" and not found.command):
            found.help = True
        elif word in ("-m", "--multirun"):
            found.multirun = True
        elif word == "--show-config":
            found.show_config = True
        elif word == "--config-dir" or word.startswith("--config-dir="):
            found.config_dir = word.partition("=")[2] or next(remaining, "")
        elif not found.command:
            found.command = _command(word)
        elif word == "--":
            found.inputs += remaining
        else:
            _add_word(word, found)
    if not found.command and not found.help:
        raise InputError(f"name a command: {', '.join(COMMANDS)}")
    if not found.help:
        _check(found)
    return found


def _command(word: str) -> str:
    if word not in COMMANDS and ("=" in word or os.path.isfile(word)):
        raise InputError(
            f"a command comes first, as in `tfnmf separate song.flac output=out`, not {word!r}; "
            f"choose from {', '.join(COMMANDS)}"
        )
    return chosen("command", word, COMMANDS)


def _add_word(word: str, found: Arguments) -> None:
    override = _OVERRIDE.fullmatch(word)
    if setting := _PATH_SETTING.fullmatch(word):
        if not setting[2]:
            raise InputError(f"{setting[1]}= needs a path, with no space after the =")
        if setting[1] in found.paths:
            raise InputError(
                f"{setting[1]}= is given twice"
                + "; name several as dictionary.NAME=FILE" * (setting[1] == "dictionary")
            )
        found.paths[setting[1]] = os.path.expanduser(setting[2])
    elif override and _is_setting(word, override[1] or override[2]):
        if word.endswith(("=", ",")):
            raise InputError(f"{word} lacks a value; put no space after an = or a comma")
        found.overrides.append(word)
    elif word.startswith(tuple(_DASHES)) and not os.path.lexists(word):
        key, _, value = word.lstrip(_DASHES).partition("=")
        meant = meant_setting(key, found.command)
        value = value or ("true" if meant in ("overwrite", "quiet") else "...")
        raise InputError(
            f"unknown option {word}. Settings are written key=value, as in "
            f"{f'{meant}={value}' if meant else 'output=out'}; see tfnmf {found.command} --help"
        )
    elif _is_bare_key(word) and not os.path.lexists(word):
        raise InputError(f"{word} needs a value: write {word}=..., with no spaces around the =")
    else:
        found.inputs.append(word)


def _is_bare_key(word: str) -> bool:
    """`model` and `model.rank` are; `model.wav` is a missing file."""
    return word in _ALL_KEYS or word in nested_keys()


def _is_setting(word: str, root: str) -> bool:
    """`take=2.wav` is a path if it exists; a folder named `model=nmf` must be ./model=nmf."""
    if os.path.lexists(word):
        return root in _ALL_KEYS and not os.path.isfile(word)
    return root in _ALL_KEYS or not (word.startswith("~") or "*" in word)


def _check(found: Arguments) -> None:
    name, command = found.command, COMMANDS[found.command]
    for key in found.paths:
        if key.partition(".")[0] not in command.keys:
            raise InputError(f"{key}= does not apply to `tfnmf {name}`")
    if found.config_dir is not None and not os.path.isdir(found.config_dir):
        raise InputError(f"--config-dir needs a folder, and {found.config_dir!r} is none")
    if found.multirun and not command.sweeps:
        able = ", ".join(other for other, row in COMMANDS.items() if row.sweeps)
        raise InputError(f"-m applies to {able}, not to {name}")
    if found.multirun and found.show_config:
        raise InputError("--show-config shows one job's settings; leave out -m")
    if found.inputs and not command.takes_inputs:
        raise InputError(
            f"{name} makes its own input, and takes only {command.usage.strip('[]')}; to split "
            f"{found.inputs[0]!r}, use `tfnmf separate`"
        )
    _check_quoting(found.inputs)


def _check_quoting(inputs: list[str]) -> None:
    """The shell splits `my song.wav` in two."""
    missing = next((n for n, item in enumerate(inputs) if not os.path.lexists(item)), len(inputs))
    for first in range(max(0, missing - 1), missing + 1):
        for end in range(first + 2, min(first + _MOST_WORDS, len(inputs)) + 1):
            if os.path.lexists(joined := " ".join(inputs[first:end])) and end > missing:
                raise InputError(f"a name with spaces needs quotes: {shlex.quote(joined)}")
