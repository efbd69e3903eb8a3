"""FastMNMF's start: each source's share of each bin, and the factors that follow from those.

Each bin is a separation problem of its own, and nothing in the cost says well which of one bin's
sources is which of the next's. A source's direction does, since it holds for all bins.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from tfnmf.audio.constants import uploaded
from tfnmf.engine.rule import TINY, Factors
from tfnmf.engine.start import Start
from tfnmf.engine.tiles import Tiles
from tfnmf.engine.warmup import fit_simpler
from tfnmf.models.fastmnmf.channels import SAMPLED_FRAMES, Channels
from tfnmf.models.nmf import NMF
from tfnmf.ops.directions import find_directions
from tfnmf.ops.hermitian import (
    identity,
    inverse_and_log_det,
    iterative_projection,
    mean_diagonal,
    pack,
)

_PROPOSALS = 96  # frames that each propose a direction
_REVERBERATION = 0.3  # beside a source's direct sound
_INCOHERENT = 0.03  # the part of that which differs freely from channel to channel
_TRUST = (0.5, 0.5, 0.5, 0.0, 0.0, 0.0)  # in the directions, at each step of the clustering
_LEAK = 0.05  # of each source into the outputs that are not its own
_SWEEPS = 4
_NMF_STEPS = 20
_LEAST_SHARE = 0.01

Shares = Sequence[Tensor]
"""Tiles [B·lanes, F, N, width] that sum to 1 over the N sources."""


def first_factors(start: Start, data: Channels, sources: int, rank: int) -> Factors:
    powers = [tile[:, :, :: data.channels + 1].mean(2, True) + TINY for tile in data.products]
    if start.method == "auto" and not start.given:
        shares = _cluster_bins(data, powers, _direct_sound(start, data, sources))
    else:
        shares = [torch.full_like(x, 1 / sources).expand(-1, -1, sources, -1) for x in powers]
    variances = [
        (share + _LEAST_SHARE) * power for share, power in zip(shares, powers, strict=True)
    ]
    del shares, powers

    weights = _first_weights(sources, data)
    U = data.moments((weights.mT @ x).clamp_min_(1e-12).reciprocal_() for x in variances).to(
        torch.cdouble
    )
    Q = identity(U).expand_as(data.whitening)
    for _ in range(_SWEEPS):
        Q = iterative_projection(Q, U)
    weights = weights.expand(*Q.shape[:2], -1, -1)
    return _factorize_sources(start, variances, rank) | {
        "weights": weights,
        "mixing": data.mixing(Q),
    }


def _first_weights(sources: int, data: Channels) -> Tensor:
    """The outputs go to the sources in turn. Sources beyond the outputs are heard in all."""
    own = (
        torch.eye(sources, device="cpu")
        .repeat(1, data.channels)[:, : data.channels]
        .double()
        .clamp_min(_LEAK)
    )
    own[data.channels :] = 0.5
    return uploaded(own.to(data.valid.dtype), data.valid.device)


def _direct_sound(start: Start, data: Channels, sources: int) -> Tensor:
    """Each source's covariance if it is a plane wave in the room's sound, [B, F, N, M, M]."""
    frames = start.noise("proposals", SAMPLED_FRAMES).argsort()[:, :_PROPOSALS]
    steering = find_directions(data.sample, sources, frames).steering(data.bins)
    whitening = data.whitening * mean_diagonal(data.colouring @ data.colouring.mH).sqrt()
    a = steering.to(torch.cdouble) @ whitening.mT
    room = identity(whitening) + _INCOHERENT * whitening @ whitening.mH
    return data.channels * a[..., None] * a[..., None, :].conj() + _REVERBERATION * room[:, :, None]


def _cluster_bins(data: Channels, powers: Sequence[Tensor], covariances: Tensor) -> Shares:
    """Expectation-maximisation of a mixture of complex angular Gaussians in each bin.

        share_n ∝ presence_n[t] · (z̄ᴴ·B_n⁻¹·z̄)^(−M) / det B_n        z̄ = z/‖z‖
        B_n ∝ Σ_t share_n · z̄·z̄ᴴ / (z̄ᴴ·B_n⁻¹·z̄)

    This model (Ito, Araki and Nakatani, 2016) learns how the room colours each direction. A
    source's presence in a frame is the same in all bins, which helps to keep them in step.
    """

    def likelihoods(B: Tensor) -> list[tuple[Tensor, Tensor]]:
        precision, log_det = inverse_and_log_det(B)
        offset = data.spread(log_det[..., None].to(data.valid.dtype))
        forms = (x.clamp_min_(1e-12) for x in data.traces(pack(precision)))
        return [(x, torch.add(-offset, x.log(), alpha=-data.channels)) for x in forms]

    loudness = mean_diagonal(data.colouring @ data.colouring.mH)[..., 0, 0] ** 0.25
    bin_weights = data.spread((loudness / loudness.sum(1, True)).to(data.valid.dtype))[:, None]
    found = likelihoods(covariances)
    shares = [score.softmax(2) for _, score in found]
    priors = [(share + 0.02).log() for share in shares]
    for trust in _TRUST:
        B = data.moments(share / form for share, (form, _) in zip(shares, found, strict=True))
        found = likelihoods(B / (mean_diagonal(B) + TINY) + 1e-3 * data.channels * identity(B))
        for index, ((_, score), prior) in enumerate(zip(found, priors, strict=True)):
            presence = (bin_weights @ shares[index].flatten(2)).unflatten(2, score.shape[2:])
            shares[index] = score.add_((presence + 1e-3).log()).add_(prior, alpha=trust).softmax(2)
    return shares


def _factorize_sources(start: Start, variances: Sequence[Tensor], rank: int) -> Factors:
    """Templates [B, F, N, R] and activations [B, N, R, T], by NMF of each source alone.

    It fits magnitudes and squares the factors: a fit of the power would serve only the peaks.
    """
    data, sources, plain = start.data, variances[0].shape[2], NMF(rank)
    V = data.join(x.transpose(1, 2).sqrt() for x in variances).flatten(0, 1)[..., : data.longest]
    lengths = data.lengths[:, None].expand(-1, sources).flatten() if data.ragged else None
    tiles = Tiles.of(V, lengths, None, beta=plain.beta, dtype=V.dtype)
    restarts = [restart * sources + n for restart in start.restarts for n in range(sources)]
    method = "random" if start.method == "auto" else start.method
    alone = replace(start, data=tiles, method=method, restarts=restarts, may_pool=False)
    found = fit_simpler(plain, alone, _NMF_STEPS)
    templates = (found["templates"] * tiles.scale.to(V.dtype)[:, None, None]).square()
    activations = pad(found["activations"], (0, data.frames - tiles.frames)).square()
    return {
        "templates": templates.unflatten(0, (-1, sources)).transpose(1, 2),
        "activations": activations.unflatten(0, (-1, sources)),
    }
