"""With a fixed dictionary, the layers pass torch.export and torch.compile(fullgraph=True)."""

import io

import pytest
import torch
from torch import nn
from torch.export import Dim, export

import tfnmf
from tests.models.cases import CASES, assert_near, at_beta, data
from tests.nn.conftest import needs_torchaudio
from tfnmf.nn import Factorize, Spectrogram
from tfnmf.nn.factorize import OUTPUTS
from tfnmf.nn.traced import packed, traced_output

TRACEABLE = {name: model for name, model in CASES.items() if model.traceable}


def layer_of(model, n_iter=1, bins=20, **options):
    return Factorize(dictionary=model.fit(data(bins, 30), n_iter=3), n_iter=n_iter, **options)


@pytest.mark.parametrize("model", TRACEABLE.values(), ids=TRACEABLE)
@pytest.mark.parametrize("beta", [-1, 1, 2])
def test_the_traced_steps_are_the_engines(model, beta):
    layer = layer_of(at_beta(model, beta), 12)
    V, lengths = data(3, 1, 20, 21, dtype=torch.float64) * 5, torch.tensor([[21], [9], [4]])
    V[1, ..., 9:], V[2] = torch.nan, 0
    for layer.output in OUTPUTS if beta == 1 else ["activations"]:
        traced = traced_output(
            packed(layer.model), V, lengths, layer.dictionary, 12, 0, layer.output
        )
        torch.testing.assert_close(traced, layer(V, lengths))


@pytest.mark.parametrize("name", ["nmf", "convolutive", "source_filter-shaped"])
def test_export_frees_the_items_and_the_frames(name):
    layer, free = layer_of(CASES[name]), {0: Dim("items"), 2: Dim("frames")}
    if name != "nmf" and torch.__version__ < "2.14":  # 2.11 cannot prove that min(T, 3T) = T.
        free[2] = Dim.DYNAMIC
    program = export(layer, (data(2, 20, 31),), dynamic_shapes=(free,)).module()
    for V in (data(3, 20, 700), data(1, 20, 1)):
        assert_near(program(V), layer(V), 1e-5)


@needs_torchaudio
def test_a_saved_program_goes_from_audio_to_activations_without_tfnmf():
    stft = tfnmf.STFT(128, 64, sample_rate=8000, n_mels=20)
    pipeline = nn.Sequential(Spectrogram(stft, 16000), layer_of(tfnmf.NMF(3), trainable=True))
    program = export(pipeline, (data(2, 1000),), dynamic_shapes=({1: Dim.DYNAMIC},))
    torch.export.save(program, file := io.BytesIO())
    assert b"torch.ops.tfnmf" not in file.getvalue()
    loaded = torch.export.load(file).module()
    for audio in (data(2, 3333), data(2, 512)):
        assert_near(loaded(audio), pipeline(audio), 1e-4)


def test_one_whole_graph_serves_every_length_and_carries_gradients():
    layer, graphs = layer_of(tfnmf.NMF(3), 2, grad_steps=1), []

    def backend(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend=backend)
    for frames in (11, 600):
        V, lengths = data(2, 20, frames).requires_grad_(), torch.tensor([frames, 5])
        ours, eager = compiled(V, lengths), layer(V, lengths)
        assert_near(ours, eager, 1e-5)
        assert_near(*(torch.autograd.grad(x.square().sum(), V)[0] for x in (ours, eager)), 1e-4)
    assert len(graphs) == 1


def test_a_compiled_spectrogram_has_its_own_window_and_bands():
    audio = data(2, 300)
    for bands in ({"n_mels": 9}, {"bins_per_octave": 3}):
        front = Spectrogram(tfnmf.STFT(64, 32, sample_rate=8000, **bands))
        assert_near(
            torch.compile(front, fullgraph=True, dynamic=True, backend="aot_eager")(audio),
            front(audio),
            1e-6,
        )


@pytest.mark.parametrize(
    "layer",
    [
        lambda: Factorize(tfnmf.NMF(3)),
        lambda: layer_of(tfnmf.NMF(3), updates="fast"),
        lambda: layer_of(CASES["markov-cyclic"]),
    ],
)
def test_what_cannot_be_exported_says_why(layer):
    with pytest.raises(tfnmf.InputError, match="fixed dictionary"):
        export(layer(), (data(20, 30),))
