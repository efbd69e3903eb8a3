import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn

import tfnmf
from tests.models.cases import SPECTROGRAM_MODELS
from tfnmf import InputError
from tfnmf.nn import BetaDivergence, Factorize

CASES = [
    tfnmf.NMF(2),
    tfnmf.ARMANMF(2, 2, 1),
    tfnmf.MarkovNMF(2, 2),
    tfnmf.VibratoNMF(2, max_cents=60, step_cents=20),
    tfnmf.ResonantNMF(2, bin_hz=400),
    tfnmf.SourceFilterNMF(2, 2),
    tfnmf.ShiftedNMF(2, 3),
    tfnmf.ShiftedSourceFilterNMF(1, 2, 3),
    tfnmf.ConvolutiveNMF(2, 2),
    tfnmf.LeadNMF(2, 2, filter_bands=3, highest=400, bin_hz=60),
]
VARIANTS = [
    tfnmf.NMF(2, beta=0),
    tfnmf.NMF(2, beta=2),
    tfnmf.NMF(2, beta=2.5),
    tfnmf.NMF(2, continuity=0.1, sparseness=0.1),
    tfnmf.MarkovNMF(2, 2, "cyclic", beta=0.5),
]
each_model = pytest.mark.parametrize("model", CASES, ids=lambda model: model.name)
each_variant = pytest.mark.parametrize("model", CASES + VARIANTS, ids=str)


def data(*shape, dtype=torch.float32, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.rand(shape, generator=generator, dtype=dtype) ** 2 + 0.1


def dictionary_of(model, bins=9, dtype=torch.float32):
    return model.fit(data(bins, 30, dtype=dtype, seed=1), n_iter=2)


def gradcheck(function, *inputs):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return torch.autograd.gradcheck(function, inputs, fast_mode=True, atol=1e-6, rtol=1e-4)


def test_every_model_has_a_case():
    assert {model.name for model in CASES} == set(SPECTROGRAM_MODELS)


@each_model
def test_outputs_are_those_of_a_fit(model):
    V, lengths = data(2, 9, 12), torch.tensor([12, 7])
    fit = model.fit(V, n_iter=5, tol=0, lengths=lengths)
    layer = Factorize(model, 5)
    activations = layer(V, lengths)
    assert activations.shape == (2, layer.n_features, 12)
    assert not activations[1, :, 7:].any()
    close = {"rtol": 1e-2, "atol": 1e-4}
    torch.testing.assert_close(activations, fit.factors["activations"].flatten(1, -2), **close)

    def output(name):
        return Factorize(model, 5, output=name)(V, lengths)

    torch.testing.assert_close(output("factors"), fit.factors, **close)
    torch.testing.assert_close(output("components"), fit.components(), **close)
    torch.testing.assert_close(output("reconstruction"), fit.reconstruct(), **close)
    masks = output("masks")
    torch.testing.assert_close(masks.sum(1), torch.ones_like(V))
    torch.testing.assert_close(masks * fit.reconstruct()[:, None], fit.components(), **close)


def test_a_clips_length_holds_for_all_its_channels():
    V, lengths = data(2, 2, 9, 12), torch.tensor([12, 7])
    layer = Factorize(tfnmf.NMF(2), 3, output="reconstruction")
    L = layer(V, lengths)
    assert L.any(-2).sum(-1).tolist() == [[12, 12], [7, 7]]
    loss = BetaDivergence(reduction="item")
    alone = V[1, 0, :, :7]
    torch.testing.assert_close(loss(L, V, lengths=lengths)[1, 0], loss(layer(alone), alone))


@each_variant
def test_gradient_of_the_input(model):
    V = data(2, 6, 7, dtype=torch.float64).requires_grad_()
    for output in ("activations", "masks"):
        layer = Factorize(model, 4, output=output)
        assert gradcheck(lambda V, layer=layer: layer(V, torch.tensor([7, 5])), V)


@each_variant
@pytest.mark.parametrize("updates", ["plain", "fast"])
def test_gradient_of_the_dictionary(model, updates):
    learned = dictionary_of(model, 6, torch.float64)
    lifted = {name: value + 0.05 for name, value in learned.dictionary.items()}
    layer = Factorize(model, 4, dictionary=lifted, trainable=True, output="masks", updates=updates)
    V, names = data(2, 6, 7, dtype=torch.float64), list(lifted)

    def masks(*values):
        return torch.func.functional_call(layer, dict(zip(names, values, strict=True)), V)

    assert gradcheck(masks, *layer.parameters())


def test_gradient_through_the_checks_of_the_cost():
    V = data(6, 7, dtype=torch.float64).requires_grad_()
    assert gradcheck(Factorize(tfnmf.NMF(2), 23, output="reconstruction"), V)


@each_variant
def test_silence_and_padding_have_finite_gradients(model):
    V = data(3, 9, 12)
    V[0], V[1, :, 3:6], V[1, 4] = 0, 0, 0
    V.requires_grad_()
    for dictionary in (None, dictionary_of(model)):
        layer = Factorize(model, 12, dictionary=dictionary, trainable=bool(dictionary))
        layer(V, torch.tensor([12, 12, 5])).log1p().sum().backward()
        assert all(x.grad.isfinite().all() for x in (V, *layer.parameters()))
    assert V.grad[2, :, :5].any()
    assert not V.grad[2, :, 5:].any()


def saved_bytes(layer, V):
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.nbytes), lambda x: x):
        layer(V)
    return sum(sizes)


@each_model
def test_last_steps_keep_memory_flat_and_the_result_unchanged(model):
    V = data(9, 12, dtype=torch.float64).requires_grad_()
    few, many = (Factorize(model, n_iter, grad_steps=3) for n_iter in (20, 60))
    # Not to the byte: how many of ARMA's filters need reflecting depends on their values.
    assert 0 < saved_bytes(few, V) == pytest.approx(saved_bytes(many, V), rel=0.01)
    assert saved_bytes(Factorize(model, 20), V) > 2 * saved_bytes(few, V)
    with torch.no_grad():
        assert saved_bytes(few, V) == 0
        expected = few(V)
    torch.testing.assert_close(few(V), expected)


def test_last_steps_approach_the_whole_gradient():
    templates, V = data(12, 3, seed=2) ** 3, data(12, 8)

    def gradient(steps):
        layer = Factorize(tfnmf.NMF(3), 60, dictionary=templates, trainable=True, grad_steps=steps)
        layer(V).square().sum().backward()
        return layer.templates.grad

    whole = gradient(None)
    errors = [float((gradient(steps) - whole).norm() / whole.norm()) for steps in (1, 5, 30)]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.01


@each_model
def test_behaves_like_a_transform(model):
    layer, V = Factorize(dictionary=dictionary_of(model), n_iter=3, output="masks"), data(2, 9, 12)
    state, before = torch.get_rng_state(), V.clone()
    expected = layer(V)
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(V, before)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(layer(V), expected)
    assert torch.equal(pickle.loads(pickle.dumps(layer))(V), expected)
    assert layer(V.bfloat16()).dtype == torch.float32
    assert layer.double()(V.double()).dtype == torch.float64
    assert {value.dtype for value in layer.state_dict().values()} == {torch.float64}


@pytest.mark.parametrize("model", [m for m in CASES if m.name != "arma"], ids=str)
def test_runs_on_the_meta_device(model):
    V = torch.empty(2, 3, 9, 40, device="meta", requires_grad=True)
    lengths = torch.empty(2, 3, dtype=torch.int64, device="meta")
    for dictionary in (None, dictionary_of(model)):
        layer = Factorize(model, 2, dictionary=dictionary).to("meta")
        activations = layer(V, lengths)
        assert activations.is_meta
        assert activations.shape == (2, 3, layer.n_features, 40)


@pytest.mark.cuda
@each_model
def test_gpu_agrees_with_the_cpu(model):
    layer, V = Factorize(dictionary=dictionary_of(model), n_iter=5), data(2, 9, 12)
    expected = layer(V)
    torch.testing.assert_close(layer.cuda()(V.cuda()).cpu(), expected, rtol=1e-2, atol=1e-4)


STREAMED = [m for m in CASES + VARIANTS[:3] if m.name not in ("convolutive", "lead", "resonant")]


@pytest.mark.parametrize("model", STREAMED, ids=str)
def test_chunks_give_what_the_whole_gives(model):
    layer = Factorize(dictionary=dictionary_of(model, 17, torch.float64), n_iter=30)
    V = data(17, 24, dtype=torch.float64) * torch.logspace(0, -2, 24)
    chunks = [layer(chunk) for chunk in V.split([1, 7, 16], -1)]
    torch.testing.assert_close(torch.cat(chunks, -1), layer(V), rtol=1e-3, atol=1e-6)


def test_a_dictionary_is_state(tmp_path):
    learned, V = dictionary_of(tfnmf.NMF(3)), data(9, 12)
    learned.save(tmp_path / "learned.safetensors")
    frozen = Factorize(dictionary=tmp_path / "learned.safetensors", n_iter=5)
    assert not list(frozen.parameters())
    assert torch.equal(frozen.state_dict()["templates"], learned.factors["templates"])

    before = copy.deepcopy(learned.factors)
    trained = Factorize(dictionary=learned, n_iter=5, trainable=True)
    optimizer = torch.optim.Adam(trained.parameters(), 1.0)
    trained(V)[0].sum().backward()
    optimizer.step()
    assert trained.templates.min() < 0 <= trained.dictionary["templates"].min()
    assert trained(V).min() >= 0
    assert not torch.allclose(trained(V), frozen(V))
    torch.testing.assert_close(learned.factors, before, rtol=0, atol=0)

    frozen.load_state_dict(trained.state_dict())
    torch.testing.assert_close(frozen(V), trained(V))


@each_model
def test_a_saved_dictionary_is_a_factor_file(model, tmp_path):
    layer, V = Factorize(dictionary=dictionary_of(model), n_iter=3, trainable=True), data(9, 12)
    layer.save_dictionary(tmp_path / "d.safetensors")
    assert tfnmf.load(tmp_path / "d.safetensors").frames == 0
    again = Factorize(dictionary=tmp_path / "d.safetensors", n_iter=3, trainable=True)
    assert torch.equal(again(V), layer(V))


def test_components_beyond_the_dictionary_are_learned_for_each_item(tmp_path):
    known = data(9, 2)
    layer = Factorize(tfnmf.NMF(3), 5, dictionary=known.numpy(), output="factors")
    templates = layer(data(2, 9, 12))["templates"]
    assert torch.equal(templates[..., :2], known.expand(2, 9, 2))
    assert not torch.allclose(templates[0, :, 2], templates[1, :, 2])
    with pytest.raises(InputError, match="state_dict"):
        layer.save_dictionary(tmp_path / "d.safetensors")


def test_works_inside_a_compiled_model():
    layer = Factorize(dictionary=dictionary_of(tfnmf.NMF(3)), n_iter=12, trainable=True)
    eager = nn.Sequential(nn.Softplus(), layer, nn.Conv1d(3, 2, 1))
    twin, sizes = copy.deepcopy(eager), []

    def backend(graph, inputs):
        sizes.append(len(graph.graph.nodes))
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    compiled = torch.compile(lambda V: twin(V * 2).tanh().sum(), backend=backend)
    V = data(2, 9, 12)
    losses = compiled(V), eager(V * 2).tanh().sum()
    torch.testing.assert_close(*losses)
    sum(losses).backward()
    torch.testing.assert_close(twin[1].templates.grad, layer.templates.grad)
    assert 0 < sum(sizes) < 50  # The steps were left out.


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": None}, "tfnmf.NMF"),
        ({"model": tfnmf.NMF}, "tfnmf.NMF"),
        ({"model": tfnmf.NMF("auto")}, "fixed size"),
        ({"n_iter": -1}, "n_iter"),
        ({"grad_steps": 0}, "grad_steps"),
        ({"updates": "slow"}, "fast, plain"),
        ({"output": "mask"}, "masks.*got 'mask'"),
        ({"trainable": True}, "needs a dictionary"),
        ({"dictionary": "absent.safetensors"}, "absent.safetensors: no such"),
        ({"dictionary": np.ones((9, 5))}, r"dictionary.*rank≤3.*\[9, 5\]"),
        ({"dictionary": -np.ones((9, 3))}, "dictionary.*negative"),
        ({"dictionary": np.ones((2, 9, 3))}, r"\[bins, rank\], got \[2, 9, 3\]"),
        ({"dictionary": {"filters": np.ones((9, 3))}}, "templates for NMF, got filters"),
        ({"dictionary": np.ones((9, 3)), "stft": tfnmf.STFT(8, 2)}, "9 bins.*gives 5"),
    ],
)
def test_wrong_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Factorize(**{"model": tfnmf.NMF(3)} | settings)


def test_wrong_inputs_are_refused():
    learned = tfnmf.NMF(3).fit(data(9, 12), n_iter=1, stft=tfnmf.STFT(16, 4))
    with pytest.raises(InputError, match=r"hop=4.*not.*hop=8"):
        Factorize(dictionary=learned, stft=tfnmf.STFT(16, 8))
    layer = Factorize(dictionary=learned)
    for arguments, message in [
        ([data(12, 9)], r"\[\.\.\., 9, frames\].*n_fft=16.*got \[12, 9\]"),
        ([data(9, 12).to("meta")], "on cpu.*on meta"),
        ([data(9, 12).log()], "decibels"),
        ([data(9, 12) * 1j], "magnitude"),
        ([data(2, 9, 12), torch.tensor([12, 13])], "at most 12 frames, got 13"),
        ([data(2, 9, 12), torch.tensor([12, 0])], "between 1 and V's 12"),
        ([data(2, 9, 12), torch.tensor([1, 2, 3])], r"\[2\].*got.*\[3\]"),
    ]:
        with pytest.raises(InputError, match=message):
            layer(*arguments)
