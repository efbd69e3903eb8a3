"""The models that the contract suite runs over, and literal versions of their equations."""

import math
from dataclasses import replace

import numpy as np
import torch

import tfnmf
from tfnmf.models import MODELS
from tfnmf.models.contract import example
from tfnmf.ops.harmonics import bumps

CASES = {
    "nmf": tfnmf.NMF(3),
    "nmf-penalised": tfnmf.NMF(3, continuity=0.3, sparseness=0.1),
    "arma": tfnmf.ARMANMF(2, ar_order=2, ma_order=1),
    "markov": tfnmf.MarkovNMF(2, states=3),
    "markov-cyclic": tfnmf.MarkovNMF(2, states=3, topology="cyclic", switch_penalty=0.05),
    "vibrato": tfnmf.VibratoNMF(2, max_cents=60, step_cents=10),
    "resonant": tfnmf.ResonantNMF(2, bin_hz=200),
    "source_filter": tfnmf.SourceFilterNMF(3, 2),
    "source_filter-shaped": tfnmf.SourceFilterNMF(3, 2, harmonic=True, filter_bands=5),
    "shifted": tfnmf.ShiftedNMF(2, shifts=4),
    "shifted_source_filter": tfnmf.ShiftedSourceFilterNMF(2, 2, shifts=3, harmonic=True),
    "convolutive": tfnmf.ConvolutiveNMF(2, frames=3),
    "lead": tfnmf.LeadNMF(2, 2, filter_bands=4, highest=400, bin_hz=40, preference=0),
    "lead-preferred": tfnmf.LeadNMF(2, 2, filter_bands=4, highest=400, bin_hz=40),
}
data = example

# FastMNMF fits complex spectra, and TransposedNMF is for dictionaries. Both have their own tests.
SPECTROGRAM_MODELS = [name for name in MODELS if name not in ("fastmnmf", "transposed")]


def at_beta(model, beta):
    return replace(model, beta=beta)


def spectra_name(model):
    return "excitations" if "excitations" in model.axes else "templates"


def observed(*shape):
    """A mask that hides a fifth of the bins."""
    return torch.rand(shape, generator=torch.Generator().manual_seed(9)) > 0.2


def divergence(V, L, beta):
    V, L = V.double(), L.double()
    if beta == 0:
        return V / L - torch.log(V / L) - 1
    if beta == 1:
        return V * torch.log(V / L) - V + L
    return (V**beta + (beta - 1) * L**beta - beta * V * L ** (beta - 1)) / (beta * (beta - 1))


def gamma(beta):
    return 1 / (2 - beta) if beta < 1 else 1 if beta <= 2 else 1 / (beta - 1)


def power_response(c, bins):
    """[..., taps] → [..., bins], by complex exponentials."""
    omega = torch.linspace(0, math.pi, bins, dtype=torch.float64)
    waves = torch.exp(-1j * omega * torch.arange(c.shape[-1])[:, None])
    return (c.to(torch.complex128) @ waves).abs() ** 2 + 1e-9 * c.square().sum(-1, keepdim=True)


def _later(x, steps):
    return torch.cat([x.new_zeros(steps), x[: len(x) - steps]])


def literal_lead(model, f):
    k = torch.arange(len(f["templates"]), dtype=torch.float64)
    envelopes = f["filters"] @ bumps(len(k), model.filter_bands, None, k)
    frames = []
    for (cents,), (glide,), g in zip(
        f["pitches"].T.tolist(), f["glides"].T.tolist(), f["activations"].T, strict=True
    ):
        spacing = 440 * 2 ** ((cents - 6900) / 1200) / model.bin_hz
        n = (k / spacing).round().clamp_min(1)
        width = 0.9 + k * (0.003 + math.log(2) * glide / 1200 / model.bin_hz / 4)
        comb = (torch.exp(-(((k - n * spacing) / width) ** 2) / 2) + 0.025) / n.sqrt()
        lead = (cents > 0) * comb * (g[: model.filters] @ envelopes)
        frames.append(lead + f["templates"] @ g[model.filters :])
    return torch.stack(frames, 1)


def literal_spectrogram(model, f):
    """L [F, T] for one item, summed term by term from the model's equation."""
    g = f["activations"]
    if model.name == "arma":
        w = f["templates"]
        shape = power_response(f["ma"], len(w)) / power_response(f["ar"], len(w))
        return torch.einsum("fr,rt,rtf->ft", w, g, shape)
    if model.name == "lead":
        return literal_lead(model, f)
    if model.name == "markov":
        return sum(f["templates"][:, r, f["states"][r]] * g[r] for r in range(len(g)))
    if model.name == "vibrato":
        w, cents = f["templates"], f["stretches"].double() * model.step_cents - model.max_cents
        bins = torch.arange(len(w))
        places = (bins * 2 ** (-cents[..., None] / 1200)).clamp_max(len(w) - 1)
        triangles = (1 - (places[..., None] - bins).abs()).relu()  # linear interpolation
        return torch.einsum("rtfk,kr,rt->ft", triangles.to(w.dtype), w, g)
    if model.name == "resonant":
        hertz = torch.arange(len(f["templates"]), dtype=g.dtype).clamp_min(0.5) * model.bin_hz
        s, dry = 1j * hertz[:, None] / f["centres"], f["dry"].clamp_min(0.01)
        band_pass = (s / f["q"]) / (s**2 + s / f["q"] + 1)
        return (dry + (1 - dry) * band_pass).abs() ** model.power * (f["templates"] @ g)
    if model.name == "convolutive":
        w = f["templates"]
        return sum(torch.outer(w[:, r, t], _later(g[r], t)) for r, t in np.ndindex(w.shape[1:]))
    spectrum = {
        "nmf": lambda r: f["templates"][:, r],
        "shifted": lambda r, t: _later(f["templates"][:, r], t),
        "source_filter": lambda i, j: f["excitations"][:, i] * f["filters"][:, j],
        "shifted_source_filter": lambda i, j, t: (
            _later(f["excitations"][:, i], t) * f["filters"][:, j]
        ),
    }[model.name]
    return sum(torch.outer(spectrum(*index), g[index]) for index in np.ndindex(g.shape[:-1]))


def random_factors(model, bins, frames, seed=0):
    generator = torch.Generator().manual_seed(seed)
    sizes = model.sizes() | {"bins": bins, "time": frames}
    factors = {}
    for name, axes in model.axes.items():
        value = torch.rand([sizes[a] for a in axes], generator=generator, dtype=torch.float64)
        if name == "states":
            factors[name] = (value * model.states).long()
        elif name == "stretches":
            factors[name] = (value * (2 * model.reach + 1)).long()
        elif name in ("centres", "q", "dry"):
            factors[name] = (value + 0.1) * {"centres": 3000, "q": 5, "dry": 0.3}[name]
        elif name in ("pitches", "glides"):
            factors[name] = (value * 6000).long() * (value > 0.5)
        elif name in ("ar", "ma"):
            factors[name] = torch.cat(
                [torch.ones_like(value[..., :1]), 0.5 * value[..., 1:] - 0.25], -1
            )
        else:
            factors[name] = value + 0.1
    return factors


def assert_near(actual, expected, tolerance):
    """The largest error, relative to the largest value."""
    actual, expected = actual.double(), torch.as_tensor(expected).double()
    assert actual.shape == expected.shape
    assert (actual - expected).abs().max() <= tolerance * expected.abs().max()


def assert_sound(fit):
    assert all(value.isfinite().all() for value in fit.factors.values())
    assert fit.reconstruct().isfinite().all()
    assert fit.history.isfinite().all()
    assert (fit.history.diff() <= 0).all()
