"""Programs written against a release keep working: the interface may grow, and nothing else."""

import json
from itertools import takewhile
from pathlib import Path
from pkgutil import resolve_name

import pytest

from tests.corpus.helpers import ROOT
from tests.released.interface import model_settings, parameters, shown_settings

LISTS = {
    path.parent.name: json.loads(path.read_text())
    for path in sorted(Path(__file__).parent.glob("*/interface.json"))
}


def released(section):
    """Runs a test on each (name, old) of a section, once for releases that agree."""
    cases = {case: release for release in LISTS for case in LISTS[release][section].items()}
    ids = [f"{release}-{name}" for (name, _), release in cases.items()]
    return pytest.mark.parametrize(("name", "old"), list(cases), ids=ids)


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


@released("exports")
def test_names_are_still_exported(name, old):
    assert set(old.split()) <= set(resolve_name(name).__all__)


@released("signatures")
def test_signature(name, old):
    if name == "tfnmf.FastMNMF.fit":  # It passed its ** on to the `fit` of all models.
        old = LISTS["caf662e"]["signatures"]["tfnmf.NMF.fit"]
    new = parameters(name)
    assert (old is None) == (new is None), "a value and a method have changed places"
    assert old is None or broken_calls(old.split(), new) == []


@released("commands")
def test_a_command_keeps_its_keys(name, old):
    assert set(old.split()) - set(shown_settings(name)) == set()


@released("models")
def test_a_model_takes_its_keys(name, old):
    shown = model_settings(name, *old.replace("=None", "=null").split())
    assert set(old.split()) - {f"{key}={value}" for key, value in shown.items()} == set()


@released("groups")
def test_a_group_keeps_its_choices(name, old):
    choices = {path.stem for path in (ROOT / "configs" / name).glob("*.yaml")}
    assert set(old.split()) - choices == set()
