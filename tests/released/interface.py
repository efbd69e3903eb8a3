"""Describes the public interface. Run by a release's Python, it writes that release's list:

python -P tests/released/interface.py tests/released/caf662e/interface.json
"""

import inspect
import io
import json
import sys
from contextlib import redirect_stdout
from dataclasses import fields, is_dataclass
from pathlib import Path
from pkgutil import resolve_name

import yaml

import tfnmf
from tfnmf.cli import main

PACKAGES = ("tfnmf", "tfnmf.separation", "tfnmf.corpus", "tfnmf.nn")
COMMANDS = ("demo", "decompose", "separate", "learn", "evaluate", "mix", "report", "check")
GROUPS = ("model", "divergence", "stft", "runner", "experiment")
# Beside a dataclass's fields and a model's `fit`: what the manual lists or its examples use.
MEMBERS = {
    "tfnmf.STFT": "__call__ complex bins frequencies frames from_ms is_linear",
    "tfnmf.Fit": "dictionary bins frames n_components n_parameters reconstruct components "
    "component __getitem__ to save tracks",
    "tfnmf.ARMANMF.result_type": "time_frequency_activations poles zeros resonances",
    "tfnmf.SourceFilterNMF.result_type": "split_by",
    "tfnmf.ShiftedNMF.result_type": "pitch",
    "tfnmf.ShiftedSourceFilterNMF.result_type": "split_by pitch",
    "tfnmf.LeadNMF.result_type": "melody",
    "tfnmf.FastMNMF.result_type": "places",
    "tfnmf.sklearn": "NMF",
    "tfnmf.sklearn.NMF": "fit fit_transform transform inverse_transform get_feature_names_out",
    "tfnmf.cli": "main",
    "tfnmf.separation.MixtureMaker": "make write",
    "tfnmf.separation.Track": "load",
    "tfnmf.corpus.Summary": "failed",
    "tfnmf.nn.Factorize": "forward n_features model stft dictionary save_dictionary",
    "tfnmf.nn.Spectrogram": "forward frames",
    "tfnmf.nn.BetaDivergence": "forward",
    "tfnmf.nn.FactorDataset": "__len__ __getitem__",
    "tfnmf.nn.FactorizedAudio": "__len__ __getitem__",
    "tfnmf.engine.Progress": "fraction iteration objective",
    "tfnmf.models.linear.LinearModel": "beta atoms gains terms start step levelled "
    "updated_templates updated_activations n_components finish penalty traceable",
    "tfnmf.engine.start.Start": "impose spectra even_gains",
    "tfnmf.engine.tiles.Tiles": "valid gain_sums atom_sums",
    "tfnmf.engine.rule.Rule": "update",
}


def parameters(name):
    """A callable's arguments, as in ["path", "rate=", "*", "start=", "**"]; None for a value."""
    owner, _, member = name.rpartition(".")
    owner = resolve_name(owner)
    if member in _fields(owner):
        return None
    if owner is tfnmf.nn.Factorize and not hasattr(owner, member):
        owner = owner(tfnmf.NMF())
    value = getattr(owner, member)
    if not callable(value) or isinstance(value, tfnmf.NMF) or value is tfnmf.InputError:
        return None
    words = []
    for parameter in inspect.signature(value).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if parameter.kind is parameter.VAR_KEYWORD:
            words.append("**")
        elif parameter.kind is parameter.VAR_POSITIONAL:
            words.append("*")
        elif parameter.kind is parameter.POSITIONAL_ONLY:
            words.append("/" + "=" * (parameter.default is not parameter.empty))
        else:
            words.append(parameter.name + "=" * (parameter.default is not parameter.empty))
    return words


def shown_settings(*words):
    """Dotted key → value, from --show-config."""
    with redirect_stdout(io.StringIO()) as printed:
        assert main([*words, "--show-config"]) == 0
    return dict(_flat(yaml.safe_load(printed.getvalue())))


def model_settings(name, *words):
    spatial = ["separate", "sources=2", "spatial=true"]
    return shown_settings(
        *spatial if name == "fastmnmf" else ["decompose"], f"model={name}", *words
    )


def _flat(settings, prefix=""):
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _fields(value):
    return [field.name for field in fields(value)] if is_dataclass(value) else []


def _names():
    for package in PACKAGES:
        for name in resolve_name(package).__all__:
            yield (name := f"{package}.{name}")
            value = resolve_name(name)
            yield from (f"{name}.{field}" for field in _fields(value))
            yield from [f"{name}.fit"] * hasattr(value, "axes")
    for owner, members in MEMBERS.items():
        yield from (f"{owner}.{member}" for member in members.split())


def describe():
    configs = Path(resolve_name("tfnmf.configs").__file__).parent
    options = {group: sorted(p.stem for p in (configs / group).glob("*.yaml")) for group in GROUPS}
    signatures = {name: parameters(name) for name in _names()}
    models = {name: model_settings(name) for name in options["model"]}
    return {
        "exports": {package: " ".join(resolve_name(package).__all__) for package in PACKAGES},
        "signatures": {k: None if v is None else " ".join(v) for k, v in signatures.items()},
        "commands": {command: " ".join(shown_settings(command)) for command in COMMANDS},
        "groups": {group: " ".join(names) for group, names in options.items()},
        "models": {
            name: " ".join(f"{k}={v}" for k, v in shown.items() if _is_model_setting(k))
            for name, shown in models.items()
        },
    }


def _is_model_setting(key):
    return key.startswith("model.") and key != "model.name"


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(describe(), indent=1) + "\n")
