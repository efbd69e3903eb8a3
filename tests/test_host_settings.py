"""Every public function, model and route gives the same result under a host's torch settings.

The meta device stands in for a default that is not the data's. What CUDA does in deterministic
mode, and with TF32, is imitated on the CPU.
"""

import ast
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tfnmf
from tests.gpu.standin import PRODUCTS, rounded_as_tf32
from tests.models.cases import CASES, data, divergence
from tests.recordings import RATE, melody
from tests.separation.helpers import drums, singer, snr, tune
from tfnmf import corpus, nn, separation
from tfnmf.models import MODELS
from tfnmf.separation.routes import ROUTES

aten = torch.ops.aten
# From the documentation of torch.use_deterministic_algorithms.
_NONDETERMINISTIC = {
    *(aten.median.dim, aten.nanmedian.dim, aten.kthvalue.default, aten.histc.default),
    *(aten.put_.default, aten.reflection_pad1d_backward.default),
    *(aten.upsample_linear1d_backward.default, aten.grid_sampler_2d_backward.default),
}


class _DeterministicCuda(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        weighted = function is aten.bincount.default and len(args) > 1 and args[1] is not None
        if weighted or function in _NONDETERMINISTIC:
            raise RuntimeError(f"CUDA has no deterministic {function}")
        return function(*args, **(kwargs or {}))


class _TensorCores(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        def rounded(x):
            if x.is_complex():
                return torch.view_as_complex(rounded_as_tf32(torch.view_as_real(x.resolve_conj())))
            return rounded_as_tf32(x)

        if (at := PRODUCTS.get(function.overloadpacket.__name__)) is not None:
            args = (*args[:at], *map(rounded, args[at : at + 2]), *args[at + 2 :])
        return function(*args, **(kwargs or {}))


@contextmanager
def tf32():
    matmul = torch.backends.cuda.matmul
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        with _TensorCores():
            yield
        assert matmul.fp32_precision == "tf32"
    finally:
        matmul.fp32_precision = before


@contextmanager
def another_device_and_determinism():
    """Deterministic mode also fills new tensors with NaN, which shows any that is read unset."""
    torch.use_deterministic_algorithms(True)
    torch.set_default_device("meta")
    try:
        with _DeterministicCuda():
            yield
    finally:
        torch.set_default_device(None)
        torch.use_deterministic_algorithms(False)


def assert_unchanged(run):
    """Returns the result."""
    usual = run()
    with another_device_and_determinism():
        unusual = run()
    for ours, theirs in zip(tree_leaves(usual), tree_leaves(unusual), strict=True):
        if isinstance(ours, torch.Tensor | np.ndarray):
            torch.testing.assert_close(theirs, ours, equal_nan=True)
        else:
            assert theirs == ours
    return usual


def calls():
    """Each call in the package: where it is, what it calls, and its keywords."""
    root = Path(tfnmf.__file__).parent
    for path in sorted(root.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call):
                place = f"{path.relative_to(root)}:{node.lineno}"
                yield place, ast.unparse(node.func), {word.arg for word in node.keywords}


def test_every_new_tensor_names_its_device_and_no_switch_is_set():
    makers = (
        "arange as_tensor asarray empty eye full hann_window linspace logspace ones rand randint "
        "randn randperm scalar_tensor tensor tril_indices triu_indices zeros fft.rfftfreq"
    )
    makers = {f"torch.{name}" for name in makers.split()}
    switches = ("torch.set_default", "torch.set_float32", "torch.use_determ", "torch.backends.c")
    wrong = [
        place
        for place, name, words in calls()
        if (name in makers and not words & {"device", None})
        or (name.startswith(switches) and not name.endswith("is_built"))
    ]
    assert wrong == []


# Models.

V = data(40, 70)


def test_no_model_or_route_is_left_out():
    of_a_route = {"fastmnmf", "transposed"}
    assert {model.name for model in CASES.values()} | of_a_route == set(MODELS)
    assert {route.name for route in ROUTES} == ASKING.keys()


@pytest.mark.parametrize("model", CASES.values(), ids=CASES)
def test_a_model(model):
    def run():
        fit = model.fit(V, n_iter=10, tol=0)
        return fit.factors, fit.components(), fit.cost

    cost = assert_unchanged(run)[-1]
    with tf32():
        fit = model.fit(V, n_iter=10, tol=0)
    assert abs(divergence(V, fit.reconstruct(), model.beta).sum() / cost - 1) < 0.01


def test_the_contract():
    with another_device_and_determinism():
        tfnmf.check_model(tfnmf.ConvolutiveNMF(2, frames=2))


# Routes.

LOW, LOW_NOTES = tune("cello", 1, 2)
HIGH, HIGH_NOTES = tune("flute", 2, 2)
# Blind stems come loudest first, so the two differ in level.
DUET = torch.stack([torch.stack([LOW, LOW.roll(4)]), 0.7 * torch.stack([HIGH.roll(5), HIGH])])
VOICE = singer(seconds=1 / 3)[0][: len(LOW)]
VOICE = torch.nn.functional.pad(VOICE, (0, len(LOW) - len(VOICE)))
SONG = torch.stack([x.expand(2, -1) for x in (VOICE, drums(2), LOW)])
PLAYED = {"cello": LOW.numpy(), "flute": HIGH.numpy()}
ASKING = {
    "components": (DUET, {"model": tfnmf.NMF(2), "misi": 1}),
    "blind": (DUET, {"sources": 2, "model": tfnmf.NMF(8)}),
    "spatial": (DUET, {"sources": 2, "spatial": True, "n_iter": 10}),
    "harmonic_percussive": (
        torch.stack([SONG[0] + SONG[2], SONG[1]]),
        {"sources": "harmonic_percussive"},
    ),
    "lead": (torch.stack([SONG[0], SONG[1] + SONG[2]]), {"sources": "lead"}),
    "band": (SONG, {"sources": ["vocals", "drums"]}),
    "dictionaries": (DUET, {"dictionaries": {name: f"{name}.wav" for name in PLAYED}}),
    "score": (DUET, {"score": LOW_NOTES + HIGH_NOTES, "align": True}),
}


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("set/duet").mkdir(parents=True)
    for name, audio in PLAYED.items():
        soundfile.write(f"{name}.wav", audio, RATE)
        soundfile.write(f"set/duet/{name}.wav", audio[:8000], RATE)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("route", ASKING)
def test_a_route(route):
    true, options = ASKING[route]
    run = partial(tfnmf.separate, true.sum(0), RATE, **options)
    exact = assert_unchanged(run)
    with tf32():
        rounded = run()
    assert not rounded.equal(exact)
    assert abs(snr(true, rounded).mean() - snr(true, exact).mean()) < 0.1


# The other functions.

STFT = tfnmf.STFT(256, 128, power=1, sample_rate=RATE)
MEL = tfnmf.STFT(256, 128, sample_rate=8000, n_mels=20)
CLIP = LOW[:8000]
TUNE = torch.from_numpy(melody("piano", 1.5)).float()


def stored_fit():
    tfnmf.ARMANMF(2).fit(STFT(CLIP), n_iter=2, stft=STFT).save("fit.safetensors")
    fit = tfnmf.load("fit.safetensors")
    edited = fit.with_motion(0).with_factors(activations=2 * fit.factors["activations"])
    tfnmf.plot(fit).clear()
    return fit.tracks(), tfnmf.resynthesize(CLIP, RATE, fit, edited), fit._repr_html_()


def layers():
    layer = nn.Factorize(dictionary=tfnmf.NMF(2).fit(MEL(CLIP), n_iter=2), n_iter=2, trainable=True)
    layer.save_dictionary("layer.safetensors")
    audio = DUET[:, 0, :4000].clone().requires_grad_()
    items = [{"V": x} for x in nn.Spectrogram(MEL, RATE)(audio)]
    batch = nn.pad_collate(items)
    activations = layer(batch["V"], batch["lengths"])
    loss = nn.BetaDivergence()(layer.dictionary["templates"] @ activations, batch["V"])
    return torch.autograd.grad(loss, [audio, layer.templates])


def estimator():
    X = V.numpy()
    return [tfnmf.sklearn.NMF(2, alpha_W=x).fit(X).transform(X) for x in (0, 0.01)]


def measures():
    true, found = DUET[:, 0, :4000], DUET[:, 0, :4000] + 0.1 * SONG[:2, 0, :4000]
    spectra = STFT(true), STFT(found)
    scores = separation.si_sdr(true, found), separation.bss_eval(true, found)
    track = separation.Track.load(separation.find_tracks("set")[0])
    return (
        scores,
        separation.spectrogram_snr(*spectra),
        separation.oracle_snr(*spectra),
        track.mixture,
    )


def stream():
    live = tfnmf.Stream(RATE, dictionaries={"cello": "cello.wav"}, free=2)
    return [*map(live.push, DUET.sum(0)[:, :8000].split(3000, -1)), live.flush()]


def jobs():
    brief = {"n_iter": 2, "overwrite": True, "stft": STFT}
    learned = corpus.learn("set", tfnmf.NMF(2), stft=STFT, passes=1)
    summaries = [
        corpus.decompose("set", "factors", tfnmf.NMF(2), **brief),
        corpus.separate("cello.wav", "stems", tfnmf.NMF(2), duration=0.5, format="flac", **brief),
        corpus.evaluate("set", "scores", tfnmf.NMF(4), **brief),
        corpus.transcribe("cello.wav", "notes", duration=0.5, instrument="solo", overwrite=True),
    ]
    assert [row.error for summary in summaries for row in summary.failed] == []
    stem, stored = next(Path("stems").glob("*/*.flac")), nn.FactorDataset("factors")[0]
    computed = nn.FactorizedAudio("set", nn.Factorize(dictionary=learned, n_iter=2))[0]
    return learned.factors, tfnmf.load_audio(stem), stored, computed


FUNCTIONS = {
    "stored fit": stored_fit,
    "layers": layers,
    "estimator": estimator,
    "measures": measures,
    "stream": stream,
    "jobs": jobs,
    "spectrograms": lambda: [
        (stft(CLIP.numpy()), stft.frequencies())
        for stft in (STFT, MEL, tfnmf.STFT(512, 128, sample_rate=RATE, bins_per_octave=12))
    ],
    "automatic rank": lambda: tfnmf.NMF("auto").fit(V[:12, :20], n_iter=2).factors,
    **{
        f"transcribe {name}": partial(tfnmf.transcribe, audio, RATE, instrument=name)
        for name, audio in (("piano", TUNE), ("solo", TUNE), ("drums", drums(1.5)))
    },
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function(name):
    assert_unchanged(FUNCTIONS[name])
