"""With a fixed dictionary, the layers pass torch.export and torch.compile(fullgraph=True)."""

import io

import pytest
import torch
from hydra.utils import instantiate
from torch import nn
from torch.export import Dim, export

import tfnmf
from tests.models.cases import CASES, assert_near, at_beta, data
from tests.nn.conftest import needs_torchaudio
from tfnmf.models import MODELS
from tfnmf.nn import BetaDivergence, Factorize, Spectrogram
from tfnmf.nn.factorize import OUTPUTS
from tfnmf.nn.traced import packed, traced_output

TRACEABLE = {name: model for name, model in CASES.items() if model.traceable}
old_tracer = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*jit.trace")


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


def test_onnx_goes_from_audio_of_any_length_to_activations():
    runtime = pytest.importorskip("onnxruntime")
    stft = tfnmf.STFT(128, 64, power=1, sample_rate=8000, n_mels=20)
    pipeline = nn.Sequential(Spectrogram(stft), layer_of(tfnmf.NMF(3))).eval()
    free = ({0: "clips", 1: "samples"},)
    program = torch.onnx.export(pipeline, (data(2, 1000),), dynamic_shapes=free, verbose=False)
    session, audio = (
        runtime.InferenceSession(program.model_proto.SerializeToString()),
        data(3, 3001),
    )
    (found,) = session.run(None, {session.get_inputs()[0].name: audio.numpy()})
    assert_near(torch.from_numpy(found), pipeline(audio), 1e-4)


@old_tracer
@pytest.mark.parametrize("model", TRACEABLE.values(), ids=TRACEABLE)
def test_jit_trace_and_vmap_give_every_frame(model):
    layer, V, lengths = layer_of(model, 2, trainable=True), data(2, 20, 300), torch.tensor([300, 9])
    traced = torch.jit.trace(layer, (data(3, 20, 40), torch.tensor([40, 7, 40])))
    for call in (traced, torch.vmap(layer)):
        assert_near(call(V, lengths), layer(V, lengths), 1e-5)


@old_tracer
@needs_torchaudio
def test_jit_trace_takes_the_spectrogram_and_the_loss():
    front, loss = Spectrogram(tfnmf.STFT(62, 31, sample_rate=8000), 12000), BetaDivergence()
    audio, V = data(3, 1001), data(3, 20, 50)
    assert_near(torch.jit.trace(front, (data(2, 400),))(audio), front(audio), 1e-6)
    assert_near(
        torch.jit.trace(loss, (V[0, :, :9] + 1, V[0, :, :9]))(V[1], V[2]), loss(V[1], V[2]), 1e-6
    )


def test_vmap_gives_each_samples_gradient_and_each_dictionarys_loss():
    layer = layer_of(tfnmf.NMF(3), 3, trainable=True, output="reconstruction")
    V, templates = data(3, 20, 30), torch.stack([layer.templates, layer.templates + 1])

    def loss(templates, V):
        return BetaDivergence()(
            torch.func.functional_call(layer, {"templates": templates}, (V,)), V
        )

    each = [torch.autograd.grad(loss(layer.templates, x), layer.templates)[0] for x in V]
    assert_near(
        torch.vmap(torch.func.grad(loss), (None, 0))(templates[0], V), torch.stack(each), 1e-4
    )
    losses = torch.stack([loss(x, V) for x in templates])
    assert_near(torch.vmap(loss, (0, None))(templates, V), losses, 1e-5)


@pytest.mark.parametrize("model", [*(kind() for kind in MODELS.values()), *CASES.values()], ids=str)
def test_hydra_hands_over_a_model(model):
    assert instantiate({"_target_": "builtins.dict", "_convert_": "object"}, x=model)["x"] == model


def test_without_convert_the_error_names_it():
    with pytest.raises(Exception, match='_convert_="object"'):
        instantiate({"_target_": "tfnmf.nn.Factorize"}, model=tfnmf.NMF(2))


@pytest.mark.parametrize("bands", [{}, {"n_mels": 20}, {"bins_per_octave": 3}])
@pytest.mark.parametrize("power", [0.1, 0.5, 1.5])
def test_padding_and_silence_leave_a_compressed_spectrograms_gradient_finite(power, bands):
    front = Spectrogram(tfnmf.STFT(128, 64, power=power, sample_rate=8000, **bands))
    audio = data(4, 1000) - 0.5
    audio[1, 500:], audio[2] = 0, 0
    audio[3, 500:] *= 1e-42
    V = front(audio.requires_grad_())
    estimate = layer_of(tfnmf.NMF(3), bins=front.stft.bins, output="reconstruction")(V)
    (gradient,) = torch.autograd.grad(BetaDivergence()(estimate, V), audio)
    assert gradient.isfinite().all()
    assert gradient[1, :500].all()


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
@old_tracer
def test_what_cannot_be_exported_says_why(layer):
    for convert in (export, torch.jit.trace, lambda layer, inputs: torch.vmap(layer)(*inputs)):
        with pytest.raises(tfnmf.InputError, match="fixed dictionary"):
            convert(layer(), (data(2, 20, 30),))
