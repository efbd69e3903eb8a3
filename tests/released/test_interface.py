"""Programs written against 0.1.0 keep working: the interface may grow, and nothing else."""

import json
from itertools import takewhile
from pathlib import Path
from pkgutil import resolve_name

import pytest

from tests.corpus.helpers import ROOT
from tests.released.interface import parameters, shown_settings

RELEASED = json.loads((Path(__file__).parent / "0.1.0" / "interface.json").read_text())


def broken_calls(old, new):
    """Why a call that suited the arguments `old` may not suit `new`."""

    def names(words):
        return [word.rstrip("=") for word in words if word != "*"]

    def positional(words):
        return names(takewhile(lambda word: word[0] != "*", words))

    reasons = [f"{name} is gone" for name in names(old) if name not in names(new)]
    if positional(new)[: len(positional(old))] != positional(old):
        reasons.append("the order has changed")
    required = [word for word in new if word[-1] not in "=*"]
    return reasons + [f"{name} is now required" for name in required if name not in old]


@pytest.mark.parametrize(
    ("new", "breaks"),
    [
        ("a b= * c= **", False),
        ("a= b= c= d= * e= **", False),
        ("x b= * c= **", True),
        ("b= a= * c= **", True),
        ("a x= b= * c= **", True),
        ("a * b= c= **", True),
        ("a b * c= **", True),
        ("a b= * c= d **", True),
        ("a b= **", True),
        ("a b= * c=", True),
    ],
)
def test_only_additions_pass(new, breaks):
    assert bool(broken_calls(["a", "b=", "*", "c=", "**"], new.split())) == breaks


@pytest.mark.parametrize("package", RELEASED["exports"])
def test_names_are_still_exported(package):
    assert set(RELEASED["exports"][package].split()) <= set(resolve_name(package).__all__)


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_signature(name):
    old, new = RELEASED["signatures"][name], parameters(name)
    assert (old is None) == (new is None), "a value and a method have changed places"
    assert old is None or broken_calls(old.split(), new) == []


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_command_keeps_its_keys(command):
    assert set(RELEASED["commands"][command].split()) - set(shown_settings(command)) == set()


@pytest.mark.parametrize("model", RELEASED["models"])
def test_a_model_takes_its_keys(model):
    typed = RELEASED["models"][model].split()
    shown = shown_settings("decompose", f"model={model}", *typed)
    assert set(typed) - {f"{key}={value}" for key, value in shown.items()} == set()


@pytest.mark.parametrize("group", RELEASED["groups"])
def test_a_group_keeps_its_choices(group):
    choices = {path.stem for path in (ROOT / "configs" / group).glob("*.yaml")}
    assert set(RELEASED["groups"][group].split()) - choices == set()
