"""The model and its updates (Sekiguchi, Nugraha, Bando and Yoshii, 2019)."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from tfnmf.audio.stft import STFT
from tfnmf.engine.batch import Batch
from tfnmf.engine.equations import check_sizes
from tfnmf.engine.inputs import mean_power
from tfnmf.engine.model import Model
from tfnmf.engine.preset import Preset
from tfnmf.engine.rule import TINY, Factors, Rule
from tfnmf.engine.schedule import Schedule, Stop
from tfnmf.engine.settings import store, whole_number
from tfnmf.engine.start import Start
from tfnmf.engine.tiles import Tiles
from tfnmf.errors import InputError
from tfnmf.models.fastmnmf.channels import Channels
from tfnmf.models.fastmnmf.result import SpatialFit
from tfnmf.models.fastmnmf.start import first_factors
from tfnmf.ops.hermitian import iterative_projection

MAX_CHANNELS = 8


def check_channels(channels: int) -> None:
    if channels == 1:
        raise InputError(
            "it is mono, and spatial separation needs two channels or more. If each microphone "
            "has a file of its own, name them all and add join=true"
        )
    if channels > MAX_CHANNELS:
        raise InputError(
            f"it has {channels} channels, and spatial separation takes at most {MAX_CHANNELS}; "
            "channels=[0,3] picks some, counted from 0"
        )


@dataclass(frozen=True)
class FastMNMF(Model):
    """Sources of low rank, mixed anew in each bin. It fits complex spectra x [..., M, F, T].

        V[m,f,t] = |mixing[f]⁻¹·x[f,t]|²_m        L[m,f,t] = Σ_n weights[f,n,m]·λ[n,f,t]
        λ[n,f,t] = Σ_r templates[f,n,r]·activations[n,r,t]
        cost = Σ (V/L + log L) + T·Σ_f log|det mixing[f]|², less what a perfect model would reach

    Args:
        sources: how many there are. They may outnumber the channels.
        rank: the components of each source.
        channels: M. `fit` takes it from the spectra.
    """

    sources: int = 2
    rank: int = 24
    channels: int | None = field(default=None, kw_only=True)
    beta: float = field(default=0.0, kw_only=True)

    name: ClassVar = "fastmnmf"
    input_axes: ClassVar = ("channels", "bins", "time")
    axes: ClassVar = {
        "templates": ("bins", "sources", "rank"),
        "activations": ("sources", "rank", "time"),
        "weights": ("bins", "sources", "channels"),
        "mixing": ("bins", "channels", "channels", "real_imaginary"),
    }
    extrapolated: ClassVar = ()  # Momentum lowers the cost sooner, but separates worse.
    domains: ClassVar = {"mixing": "real"}
    preset: ClassVar = Preset(power=2.0)
    result_type: ClassVar = SpatialFit

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sizes(self, "sources", "rank")
        if self.channels is not None:
            store(self, "channels", whole_number("channels", self.channels, 2, MAX_CHANNELS))
        if self.beta != 0:
            raise InputError(f"FastMNMF's divergence is Itakura-Saito (beta=0), not {self.beta:g}")

    def adapt(self, shape: Sequence[int], stft: STFT | None = None) -> Self:
        super().adapt(shape, stft)
        if stft and not (stft.is_linear and stft.power == 2):
            raise InputError("FastMNMF needs a linear frequency axis and power=2: use stft=power")
        if len(shape) < 3:  # A job asks before it knows its recordings' channels.
            return self
        check_channels(shape[0])
        if self.channels not in (None, shape[0]):
            raise InputError(f"V has {shape[0]} channels, but channels={self.channels}")
        return replace(self, channels=shape[0])

    def check_given(self, name: str, value: Tensor) -> None:
        if name == "mixing":
            matrices = torch.view_as_complex(value.double().contiguous())
            if torch.linalg.inv_ex(matrices).info.any():
                raise InputError("a mixing matrix is singular")

    def prepare(self, batch: Batch) -> Channels:
        if batch.mask is not None:
            raise InputError("FastMNMF cannot leave bins out; leave mask= out")
        return Channels.from_spectra(
            super().prepare(replace(batch, V=mean_power(batch.V))), batch.V
        )

    def sizes(self) -> dict[str, int]:
        own = {"sources": self.sources, "rank": self.rank, "channels": self.channels or 2}
        return own | {"real_imaginary": 2}

    @property
    def n_components(self) -> int:
        return self.sources

    @property
    def depth(self) -> int:
        return self.sizes()["channels"]

    def start(self, start: Start) -> Factors:
        assert isinstance(start.data, Channels)
        factors = first_factors(start, start.data, self.sources, self.rank)
        factors = _normalize(factors) if start.given else factors
        return {name: start.impose(name, value) for name, value in factors.items()}

    def schedule(self, start: Start) -> Schedule:
        return Schedule(stop=Stop(3e-3))

    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """Itakura-Saito NMF of the M demixed spectrograms, whose atoms g·w are tied. Then Q."""
        assert isinstance(data, Channels)
        Q = data.demixing(factors["mixing"])
        demixed = data.demix(Q)
        if rule.learns("activations"):
            old = factors["activations"]
            sums = (x.unflatten(1, old.shape[1:3]) for x in demixed.gain_sums(*_terms(factors)))
            factors = factors | {"activations": rule.update("activations", old, *sums)}
        if rule.learns("templates") or rule.learns("weights"):
            factors = factors | _update_atoms(factors, demixed, rule)
        if rule.learns("mixing"):
            models = demixed.models(*_terms(factors))
            U = data.moments(data.unstack(L.reciprocal_()) for L in models)
            factors = factors | {
                "mixing": data.mixing(iterative_projection(Q, U.to(torch.cdouble)))
            }
        return factors

    def divergence(self, factors: Factors, data: Tiles) -> Tensor:
        assert isinstance(data, Channels)
        Q = data.demixing(factors["mixing"])
        demixed = data.demix(Q)
        tiles = zip(demixed.values, demixed.models(*_terms(factors)), strict=True)
        misfit = data.total([(V / L + L.log()).sum(1) for V, L in tiles])
        volume = 2 * data.lengths * torch.linalg.slogdet(Q).logabsdet.sum(1)
        return (misfit - volume - data.least).clamp_min(0)

    def finish(self, factors: Factors, rule: Rule) -> Factors:
        return factors if rule.fixed else _normalize(factors)

    def component(self, factors: Factors, index: int) -> Tensor:
        """The source's power, as a mean over the channels."""
        gain = (factors["weights"][:, :, index] * _column_powers(factors)).sum(-1, True)
        return (gain * factors["templates"][:, :, index]) @ factors["activations"][:, index]


def _atom_factors(factors: Factors) -> tuple[Tensor, Tensor]:
    """The templates [B, N, R, 1, F] and the weights [B, N, 1, M, F], whose product is the atoms."""
    W, g = (factors[name].movedim(1, -1).contiguous() for name in ("templates", "weights"))
    return W[:, :, :, None], g[:, :, None]


def _terms(factors: Factors) -> tuple[Tensor, Tensor]:
    """The atoms [B, N·R, M·F] and the gains [B, N·R, T]."""
    W, g = _atom_factors(factors)
    return (W * g).flatten(3).flatten(1, 2), factors["activations"].flatten(1, 2)


def _update_atoms(factors: Factors, demixed: Tiles, rule: Rule) -> Factors:
    """Both from one pass, which gives the bound Σ (negative·a₀²/a + positive·a) on the atoms a.

    w ← w·(Σ_m g·negative / Σ_m g·positive)^γ
    g ← g·(Σ_r (w₀²/w)·negative / Σ_r w·positive)^γ
    """
    W, g = _atom_factors(factors)
    shape = torch.broadcast_shapes(W.shape, g.shape)
    negative, positive = (x.view(shape) for x in demixed.atom_sums(*_terms(factors)))
    templates, weights = factors["templates"], factors["weights"]
    if rule.learns("templates"):
        sums = ((g * x).sum(3).movedim(-1, 1) for x in (negative, positive))
        templates = rule.update("templates", templates, *sums)
    if rule.learns("weights"):
        new = templates.movedim(1, -1)[:, :, :, None]
        terms = (W * (W / (new + TINY)) * negative, new * positive)
        weights = rule.update("weights", weights, *(x.sum(2).movedim(-1, 1) for x in terms))
    return {"templates": templates, "weights": weights}


def _column_powers(factors: Factors) -> Tensor:
    """The mean square of each column of the mixing matrices, [B, F, M]."""
    return factors["mixing"].square().sum(-1).mean(-2)


def _normalize(factors: Factors) -> Factors:
    """The same model, with λ as each source's mean power over the channels.

    Columns of `mixing` get a mean square of 1, `weights` a sum of 1, and templates a norm of 1.
    """
    powers = _column_powers(factors)
    weights = factors["weights"] * powers[:, :, None]
    gains = weights.sum(-1, True).clamp_min(TINY)
    templates = factors["templates"].double() * gains
    norms = templates.norm(dim=1).clamp_min(TINY)
    return {
        "templates": (templates / norms[:, None]).to(weights.dtype),
        "activations": factors["activations"] * norms[..., None].to(weights.dtype),
        "weights": weights / gains,
        "mixing": factors["mixing"] * powers.rsqrt()[:, :, None, :, None],
    }
