"""`check_model` passes a sound model, and each of its checks catches a fault."""

from dataclasses import dataclass, replace

import pytest
import torch

import tfnmf
from tests.models.paired import PairedNMF
from tfnmf.models import MODELS, contract


def test_a_sound_class_passes_and_is_left_unregistered():
    tfnmf.check_model(PairedNMF)
    assert "paired" not in MODELS


def test_a_model_of_several_channels_passes():
    tfnmf.check_model(tfnmf.FastMNMF(2, 2))


def test_every_broken_promise_is_named_once(monkeypatch):
    class Squared(tfnmf.NMF):
        def spectrogram(self, factors):
            return super().spectrogram(factors) ** 2

    few = {contract.consistent: (2,), contract.resumes: (), contract.stored: ()}
    monkeypatch.setattr(contract, "PROMISES", few)
    with pytest.raises(AssertionError, match=r"(?s)components sum.*beta=1.*stands for") as caught:
        tfnmf.check_model(Squared(2))
    assert str(caught.value).count("\n- ") == 2


def stepping(change):
    """A model whose activations are `change(new ones, old ones, data)` after each step."""

    class Faulty(PairedNMF):
        def step(self, factors, data, rule):
            after = super().step(factors, data, rule)
            changed = change(after["activations"], factors["activations"], data)
            return after | {"activations": changed}

    return Faulty()


def finishing(change):
    class Faulty(PairedNMF):
        def finish(self, factors, rule):
            return {name: change(value) for name, value in factors.items()}

    return Faulty()


class IgnoresGiven(PairedNMF):
    def start(self, start):
        return super().start(replace(start, given={}))


class IgnoresMask(PairedNMF):
    def prepare(self, batch):
        return super().prepare(replace(batch, mask=None))


@dataclass(frozen=True)
class DoublesItsSetting(PairedNMF):
    def __post_init__(self):
        object.__setattr__(self, "hold", self.hold * 2)


@pytest.mark.parametrize(
    ("promise", "model", "message"),
    [
        ("consistent", finishing(lambda x: 2 * x), "cost and the reconstruction"),
        ("descends", stepping(lambda new, old, data: 9 * new), "it went from"),
        ("descends", stepping(lambda new, old, data: old.copy_(new)), "in place"),
        ("kept_steps", stepping(lambda new, old, data: new * torch.nan), "steps were rejected"),
        ("every_stage", stepping(lambda new, old, data: new * torch.ones(32)), "must match"),
        ("silence", finishing(lambda x: x + 1), "silence was filled"),
        ("hidden_bins", IgnoresMask(), "cost and the reconstruction"),
        ("batches", finishing(lambda x: x / x.mean()), "differ by"),
        ("tiny_matrices", finishing(lambda x: x / x.diff(dim=1).abs().sum()), "not finite"),
        ("given_zeros", IgnoresGiven(), "a zero of templates moved"),
        ("fixed_factors", IgnoresGiven(), "cost and the reconstruction"),
        ("resumes", IgnoresGiven(), "objectives differ"),
        ("seeded", finishing(lambda x: x * torch.rand(())), "random state"),
        ("stays_on_device", stepping(lambda new, old, data: new * float(old.max())), "meta"),
        ("differentiable", stepping(lambda new, old, data: new.detach() + 0 * new), "mismatch"),
        ("stored", DoublesItsSetting(), "came back as"),
    ],
)
@pytest.mark.filterwarnings("ignore:steps of Faulty")
def test_a_fault_is_caught(promise, model, message):
    with torch.random.fork_rng(), pytest.raises((AssertionError, RuntimeError), match=message):
        getattr(contract, promise)(model)
