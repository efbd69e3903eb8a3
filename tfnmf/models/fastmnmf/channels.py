"""Several channels' spectra as the steps need them: the products x·xᴴ of each bin, in tiles."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from tfnmf.engine.tiles import FLOOR, Tiles
from tfnmf.ops.hermitian import (
    exact_matmul,
    identity,
    inverse,
    mean_diagonal,
    outer_products,
    squared,
    unpack,
)

SAMPLED_FRAMES = 128

# Each x·xᴴ is loaded by a share of its own power, and by a little more for silence. Channels that
# are alike or silent then have a finite cost, and rounding cannot make a power negative.
_LOAD, _QUIET = 1e-5, 1e-7
# What is added to a bin's covariance before it whitens: shares of its own power and of the mean.
_WHITENING_LOAD, _WHITENING_QUIET = 1e-6, 1e-10


def sample_frames(spectra: Tensor, lengths: Tensor) -> Tensor:
    """Frames spread evenly over each item of [B, M, F, T], as [B, F, M, SAMPLED_FRAMES]."""
    steps = torch.arange(1, 2 * SAMPLED_FRAMES, 2, device=lengths.device)
    frames = steps * lengths.view(-1, 1, 1, 1) // (2 * SAMPLED_FRAMES)
    return spectra.take_along_dim(frames, -1).transpose(1, 2)


@dataclass(frozen=True, kw_only=True)
class Channels(Tiles):
    """The tiles of the channels' mean power, and beside them those of S = z·zᴴ + ε·I.

    z is x after whitening each bin. Close microphones hear nearly the same, and without that,
    float32 would lose the small differences that tell the sources apart.
    """

    products: Sequence[Tensor]  # [B·lanes, F, M², width], packed; zero on padding
    whitening: Tensor  # complex128 [B, F, M, M]
    colouring: Tensor  # its inverse
    sample: Tensor  # of x, [B, F, M, SAMPLED_FRAMES]
    least: Tensor  # [B], Σ (M + log det S): what a perfect model's Σ (V/L + log L) would be

    @classmethod
    def from_spectra(cls, tiles: Tiles, spectra: Tensor) -> "Channels":
        """For the `tiles` of the mean power of `spectra` [B, M, F, frames]."""
        channels, span = spectra.shape[1], tiles.frames // len(tiles.values)
        level = tiles.scale.where(tiles.scale > 0, 1).rsqrt().view(-1, 1, 1, 1)

        def pieces() -> Iterator[Tensor]:
            """Of x in complex128, [B·lanes, F, M, width]."""
            for piece, valid in zip(
                spectra.split(span, -1), tiles.valid.split(span, -1), strict=True
            ):
                whole = pad(piece, (0, span - piece.shape[-1])).where(valid[:, None] > 0, 0) * level
                yield whole.unflatten(-1, (tiles.lanes, -1)).permute(0, 3, 2, 1, 4).flatten(0, 1)

        covariance = tiles.collect(_total(x @ x.mH for x in pieces()))
        covariance = covariance / tiles.lengths.view(-1, 1, 1, 1)
        load = _WHITENING_LOAD * mean_diagonal(covariance) + _WHITENING_QUIET
        colouring = torch.linalg.cholesky_ex(covariance + load * identity(covariance)).L
        whitening = inverse(colouring)

        dtype = tiles.valid.dtype.to_complex()
        products, least = [], []
        for x, valid in zip(pieces(), tiles.split(tiles.valid), strict=True):
            z = (tiles.spread(whitening) @ x).to(dtype)
            power = squared(z).sum(2)
            load = _LOAD / channels * power + _QUIET
            least.append((channels + (channels - 1) * load.log() + (load + power).log()).sum(1))
            products.append(outer_products(z))
            products[-1][:, :, :: channels + 1] += (load * valid)[:, :, None]
        return cls(
            **{field.name: getattr(tiles, field.name) for field in fields(Tiles)},
            products=products,
            whitening=whitening,
            colouring=colouring,
            sample=(sample_frames(spectra, tiles.lengths) * level).to(dtype).contiguous(),
            least=tiles.total(least),
        )

    def select(self, items: Tensor) -> "Channels":
        names = ("whitening", "colouring", "sample", "least")
        own = {name: getattr(self, name)[items] for name in names}
        own["products"] = Tiles.select(replace(self, values=self.products), items).values
        return replace(cast(Channels, super().select(items)), **own)

    @property
    def channels(self) -> int:
        return self.whitening.shape[-1]

    def traces(self, matrices: Tensor) -> Iterator[Tensor]:
        """tr(A·S) for packed matrices [B, F, K, M²], as tiles [B·lanes, F, K, width]."""
        rows = self.spread(matrices.to(self.valid.dtype).contiguous())
        return (exact_matmul(rows, tile) for tile in self.products)

    def moments(self, weights: Iterable[Tensor]) -> Tensor:
        """mean_t(w·S) for tiles of weights [B·lanes, F, K, width], as [B, F, K, M, M]."""
        sums = _total(
            exact_matmul(w, tile.mT) for w, tile in zip(weights, self.products, strict=True)
        )
        return unpack(self.collect(sums) / self.lengths.view(-1, 1, 1, 1))

    def demix(self, Q: Tensor) -> Tiles:
        """V = |Q·z|², as one spectrogram of M·F rows for the passes of NMF."""
        powers = self.traces(outer_products(Q.mH).mT)
        stacked = [V.transpose(1, 2).flatten(1, 2).clamp_min_(FLOOR) for V in powers]
        return replace(self, values=stacked)

    def unstack(self, tile: Tensor) -> Tensor:
        """[B·lanes, M·F, width] → [B·lanes, F, M, width]."""
        return tile.unflatten(1, (self.channels, -1)).transpose(1, 2)

    def demixing(self, mixing: Tensor) -> Tensor:
        """The factor `mixing` [B, F, M, M, 2] → Q for the whitened spectra."""
        return inverse(self.whitening @ torch.view_as_complex(mixing.double().contiguous()))

    def mixing(self, Q: Tensor) -> Tensor:
        """The inverse of `demixing`."""
        return torch.view_as_real(self.colouring @ inverse(Q)).to(self.valid.dtype)


def _total(terms: Iterator[Tensor]) -> Tensor:
    return sum(terms, next(terms))
