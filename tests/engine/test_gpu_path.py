"""What can be held about the GPU path without a GPU: operation counts and visits to the host."""

from collections import Counter
from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.models.cases import CASES, at_beta, data
from tfnmf.engine import fitting, tiles
from tfnmf.engine.inputs import as_batch
from tfnmf.engine.loop import descend
from tfnmf.engine.schedule import Stop

pytestmark = pytest.mark.parametrize("model", CASES.values(), ids=CASES)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls, self.devices, self.largest = Counter(), set(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.calls[func] += 1
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor) and x.ndim]
        self.devices |= {x.device.type for x in tensors}
        outputs = [x for x in tree_leaves(result) if isinstance(x, torch.Tensor)]
        self.largest = max([self.largest, *(x.numel() for x in outputs if not func.is_view)])
        return result


def record_on_meta(model, items, frames, n_iter=3):
    """`meta` raises on reading a value, so whatever runs there never waits for the host."""
    V = torch.empty(items, 33, frames, device="meta")
    batch = as_batch(model, V, torch.full((items,), frames))
    with torch.no_grad():
        tiled = model.prepare(batch)
        warm = fitting.begin(model, tiled, batch, fitting.Options(updates="plain"), [0] * items)
        with Recorder() as recorder:
            descend(model, tiled, warm.factors, replace(warm.rule, fast=True), n_iter)
    return recorder


@pytest.mark.parametrize("beta", [0.5, 2])
def test_steps_and_checks_stay_on_the_device(model, beta):
    assert record_on_meta(at_beta(model, beta), 2, 40).devices == {"meta"}


def test_operations_do_not_grow_with_the_batch_and_only_as_log_frames(model):
    small, wide, long, longer = (
        record_on_meta(model, *shape, n_iter=1).calls.total()
        for shape in ((2, 64), (256, 64), (2, 1024), (2, 16384))
    )
    assert wide == small
    assert longer - long == long - small
    if getattr(model, "topology", "ergodic") == "ergodic":
        assert longer == small


def test_the_host_is_visited_once_a_check(model, monkeypatch):
    for module in (tiles, fitting):
        monkeypatch.setattr(module, "tile_budget", lambda device: 2**28)
    visits = []
    for name in ("item", "tolist", "numpy", "cpu", "nonzero", "__bool__", "__float__", "__int__"):
        method = getattr(torch.Tensor, name)

        def counted(self, *args, method=method, name=name, **kwargs):
            visits.append(name)
            return method(self, *args, **kwargs)

        monkeypatch.setattr(torch.Tensor, name, counted)

    batch = as_batch(model, data(4, 20, 30))
    with torch.no_grad():
        tiled = model.prepare(batch)
        warm = fitting.begin(model, tiled, batch, fitting.Options(), [0] * 4)
        visits.clear()
        descend(model, tiled, warm.factors, warm.rule, 30, stop=Stop(1e-30))
    assert visits == ["tolist", "tolist"]


def test_no_tensor_holds_a_spectrogram_for_each_atom(model, monkeypatch):
    for module in (tiles, fitting):
        monkeypatch.setattr(module, "tile_budget", lambda device: 2**15)
    V = data(200, 640)
    with Recorder() as recorder:
        model.fit(V, n_iter=2, updates="plain")
    assert 0 < recorder.largest <= V.numel()
