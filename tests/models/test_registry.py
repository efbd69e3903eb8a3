"""Other people's models: names, factor files and entry points."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import pytest
import torch

import tfnmf
from tests.models.cases import data
from tests.models.paired import PairedNMF
from tfnmf.models import MODELS
from tfnmf.models.linear import LinearModel


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(MODELS, "registered", dict(MODELS.registered))


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Puts a package with these entry points on the path. Its module `plugin` has PairedNMF."""

    def write(*points, package="plugin"):
        info = tmp_path / f"{package}-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Name: {package}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text("\n".join(["[tfnmf.models]", *points]))
        source = (Path(__file__).parent / "paired.py").read_text()
        decorated = source.replace("@dataclass", "import tfnmf\n@tfnmf.register\n@dataclass")
        (tmp_path / "plugin.py").write_text(decorated)
        monkeypatch.syspath_prepend(tmp_path)

    yield write
    sys.modules.pop("plugin", None)


def saved(model, folder):
    fit = model.fit(data(12, 20), n_iter=3)
    fit.save(folder / "a.safetensors")
    return fit, folder / "a.safetensors"


class Squared(tfnmf.NMF):
    def atoms(self, factors):
        return factors["templates"].mT ** 2


def test_a_registered_model_saves_and_loads(tmp_path):
    assert tfnmf.register(tfnmf.register(PairedNMF)) is PairedNMF
    fit, path = saved(PairedNMF(3, hold=4), tmp_path)
    assert tfnmf.load(path).model == PairedNMF(3, hold=4)
    assert torch.equal(tfnmf.load(path).reconstruct(), fit.reconstruct())


@pytest.mark.parametrize(
    ("model", "message"), [(PairedNMF(), r"register\(PairedNMF\)"), (Squared(), "its own name")]
)
def test_an_unregistered_model_fits_but_is_not_stored(model, message, tmp_path):
    fit = model.fit(data(12, 20), n_iter=3)
    with pytest.raises(tfnmf.InputError, match=message):
        fit.save(tmp_path / "new" / "a.safetensors")
    assert list(tmp_path.iterdir()) == []


class OwnArguments(PairedNMF):
    def __init__(self, width=3):
        super().__init__()


@dataclass(frozen=True)
class NameAsSetting(PairedNMF):
    name: str = "other"


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (Squared, "stands for tfnmf.models.nmf.model.NMF"),
        (PairedNMF(), "must derive"),
        (LinearModel, "does not define name, axes, extrapolated, atoms, start, step"),
        (type("Spaced", (PairedNMF,), {"name": "my model"}), "letters, digits"),
        (OwnArguments, "width would not be stored"),
        (NameAsSetting, "ClassVar"),
    ],
)
def test_a_class_that_could_not_be_rebuilt_is_refused(kind, message):
    before = dict(MODELS)
    with pytest.raises(tfnmf.InputError, match=message):
        tfnmf.register(kind)
    assert dict(MODELS) == before


def test_a_class_defined_again_replaces_the_first(tmp_path):
    def cell():
        @tfnmf.register
        @dataclass(frozen=True)
        class Banded(PairedNMF):
            bands: object = ((0, 4), (4, 9))
            name: ClassVar = "banded"

        return Banded

    old, new = cell(), cell()
    assert tfnmf.load(saved(new(), tmp_path)[1]).model == new()
    with pytest.raises(tfnmf.InputError, match="defined again"):
        saved(old(), tmp_path)
    with pytest.raises(tfnmf.InputError, match="plain JSON"):
        saved(new(bands=torch.ones(2)), tmp_path)


def test_a_file_cannot_have_a_module_imported(tmp_path, install):
    install()
    tfnmf.register(type("Named", (PairedNMF,), {"name": "plugin", "__module__": "plugin"}))
    _, path = saved(MODELS["plugin"](), tmp_path)
    del MODELS.registered["plugin"]
    with pytest.raises(tfnmf.InputError, match=r"'plugin' is unknown here.*tfnmf\.register"):
        tfnmf.load(path)
    assert "plugin" not in sys.modules


def test_an_entry_point_is_imported_only_when_used(tmp_path, install):
    tfnmf.register(PairedNMF)
    fit, path = saved(PairedNMF(), tmp_path)
    del MODELS.registered["paired"]
    install("paired = plugin:PairedNMF", "broken = missing:Model", "nmf = plugin:PairedNMF")
    assert list(MODELS)[-2:] == ["broken", "paired"]
    assert "paired" in MODELS
    assert MODELS["nmf"] is tfnmf.NMF
    assert "plugin" not in sys.modules
    loaded = tfnmf.load(path)
    assert type(loaded.model) is sys.modules["plugin"].PairedNMF
    assert torch.equal(loaded.reconstruct(), fit.reconstruct())


def test_an_installed_name_cannot_be_taken(install):
    install("paired = plugin:PairedNMF")
    with pytest.raises(tfnmf.InputError, match=r"stands for plugin\.PairedNMF"):
        tfnmf.register(PairedNMF)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("broken", "missing:Model.*No module named 'missing'"),
        ("misnamed", "which is 'paired'"),
        ("twice", "two packages"),
    ],
)
def test_a_faulty_entry_point_is_named(install, name, message):
    install("broken = missing:Model", "misnamed = plugin:PairedNMF", "twice = plugin:A")
    install("twice = rival:B", package="rival")
    with pytest.raises(tfnmf.InputError, match=message):
        MODELS[name]
