"""The observed data, scaled and cut into tiles of frames, and the tuned passes over it."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import torch
from einops import rearrange
from torch import Tensor
from torch.nn.functional import pad

from tfnmf.engine.bands import Bands
from tfnmf.engine.compiling import Compiler, usual_size
from tfnmf.ops.divergence import beta_divergence, gradient_parts

FLOOR = 1e-12
"""Added to the mean-1 data and to the model, so that silence has a finite cost."""

_STRIP = 128  # frames
_ALIGN = 16  # Matrix products run about twice as fast on rows of whole SIMD vectors.


def tile_budget(device: torch.device) -> int:
    """How many entries a tile may hold: what fits the caches, or a share of a GPU's memory.

    It is a share of the whole and not of what is free, so that all long items get one width.
    """
    if device.type == "cpu":
        return 2**19 * torch.get_num_threads()
    if device.type == "cuda":
        return min(torch.cuda.mem_get_info(device)[1] // 256, 2**28)
    return 2**28


def crowding(device: torch.device, depth: int) -> int:
    """How many budgets a tile of several short items may take.

    On a CPU, light steps gain more from sharing each call than they lose in the cache.
    """
    return 4 if device.type == "cpu" and depth == 1 else 1


def uploaded(values: Tensor, like: Tensor) -> Tensor:
    """Host values on `like`'s device, without waiting for the work queued there."""
    return (values.pin_memory() if like.is_cuda else values).to(like.device, non_blocking=True)


def mean_frames(x: Tensor, stride: int) -> Tensor:
    """The mean of every `stride` frames, which are on the last axis."""
    first, *others = x.unflatten(-1, (-1, stride)).unbind(-1)
    return sum(others, first) / stride if others else x


def _plan(V: Tensor, depth: int, compiled: bool) -> tuple[int, int]:
    """The lanes an item is spread over, and the frames in each lane of a tile."""
    items, bins, frames = V.shape
    lanes = 1
    if V.device.type == "cpu":
        # With a lane a thread, each thread meets the same memory in every operation.
        threads = torch.get_num_threads()
        lanes = max(1, min(threads // math.gcd(items, threads), frames // (4 * _ALIGN)))
    budget = tile_budget(V.device) * min(items, crowding(V.device, depth))
    widest = max(_ALIGN, budget // (items * lanes * bins * depth))
    count = math.ceil(frames / (lanes * widest))
    if count > 1 and compiled:  # All long items then share one width.
        # A deep model's fused passes are quickest within a core's own cache.
        parts = 4 if V.device.type == "cpu" and depth > 1 else 1
        return lanes, _ALIGN * math.ceil(widest / (parts * _ALIGN))
    vectors = math.ceil(frames / (count * lanes * _ALIGN))
    return lanes, _ALIGN * (usual_size(vectors) if compiled else vectors)


def _empty_tiles(
    V: Tensor, lanes: int, width: int, dtype: torch.dtype, compiled: bool
) -> Sequence[Tensor]:
    """Tiles [B, lanes, F, width] for V [B, F, T]. As parts of one tensor, they can go to disk."""
    count, shape = math.ceil(V.shape[-1] / (lanes * width)), (len(V), lanes, V.shape[1], width)
    if count == 1 or compiled or torch.is_grad_enabled():  # The last two would track the whole.
        return [V.new_empty(shape, dtype=dtype) for _ in range(count)]
    return V.new_empty((count, *shape), dtype=dtype).unbind()


def _fill_lanes(tile: Tensor, block: Tensor) -> Tensor:
    """Copy [B, F, at most lanes·width] into a tile [B, lanes, F, width], and pad it by zeros."""
    _, lanes, _, width = tile.shape
    missing = lanes * width - block.shape[-1]
    if block.stride(-1) == 1 or not block.is_cpu or block.requires_grad:
        whole = pad(block, (0, missing)) if missing else block
        return tile.copy_(rearrange(whole, "b f (l t) -> b l f t", l=lanes))
    # An STFT has its bins last in memory. Turning it is three times as fast in strips.
    whole = pad(block.mT, (0, 0, 0, missing)) if missing else block.mT
    strips = rearrange(whole, "b (l t) f -> b l f t", l=lanes).split(_STRIP, -1)
    for place, strip in zip(tile.split(_STRIP, -1), strips, strict=True):
        place.copy_(strip)
    return tile


@dataclass(frozen=True)
class Tiles:
    """B items of F bins, padded to T frames, as tiles [B·lanes, F, width].

    Atoms are [B, K, F] and gains [B, K, T], for the model L = atomsᵀ·gains + FLOOR. Gains are
    zero on padding, which makes L equal the data there, so padding needs no mask of its own.
    """

    values: Sequence[Tensor]
    masks: Sequence[Tensor | None]
    lanes: int
    lengths: Tensor  # [B]
    valid: Tensor  # [B, 1, T], 1 on an item's own frames
    scale: Tensor  # [B], the mean that was divided out: 0 for silence
    beta: float
    # Python copies of the lengths, so that reading them needs no GPU sync.
    longest: int
    ragged: bool
    bands: Bands | None = None  # the bins of each row, if they are pooled
    compiler: Compiler | None = None
    _buffers: dict[str, Tensor] = field(default_factory=dict, repr=False)

    @classmethod
    def of(
        cls,
        V: Tensor,
        lengths: Tensor | None,
        mask: Tensor | None,
        *,
        beta: float,
        dtype: torch.dtype,
        depth: int = 1,
        compiler: Compiler | None = None,
    ) -> "Tiles":
        """Tile V [B, F, frames]; a model with `depth` values a bin gets narrower tiles."""
        items, bins, frames = V.shape
        lanes, width = _plan(V, depth, compiler is not None)
        span = lanes * width
        own = torch.full((items,), frames, device=V.device) if lengths is None else lengths
        valid = torch.arange(span * math.ceil(frames / span), device=V.device) < own[:, None, None]

        tiles, masks = _empty_tiles(V, lanes, width, dtype, compiler is not None), []
        for tile, first in zip(tiles, range(0, frames, span), strict=True):
            part = slice(first, min(first + span, frames))
            seen = valid[..., part] if mask is None else valid[..., part] & mask[..., part]
            hides = mask is not None or lengths is not None
            block = V[..., part].where(seen, 0) if hides else V[..., part]
            _fill_lanes(tile, block)
            masks.append(
                None if mask is None else _fill_lanes(V.new_empty(tile.shape, dtype=dtype), seen)
            )

        # Summed at an exact fraction of the peak, so that no finite input overflows.
        peak = torch.stack([t.detach().amax((1, 2, 3)) for t in tiles]).amax(0)
        unit = peak.where(peak > 0, 1).double().log2().floor().exp2().to(dtype).view(-1, 1, 1, 1)
        total = torch.stack([t.div_(unit).sum(-1).double().sum((1, 2)) for t in tiles]).sum(0)
        counts = [m.sum(-1).double().sum((1, 2)) for m in masks if m is not None]
        mean = total / (torch.stack(counts).sum(0) if counts else own * bins).clamp_min(1)
        divisor = mean.where(mean > 0, 1).to(dtype).view(-1, 1, 1, 1)
        values = []
        for tile, shown in zip(tiles, masks, strict=True):
            scaled = tile / divisor if tile.requires_grad else tile.div_(divisor)
            values.append(scaled.add_(FLOOR if shown is None else FLOOR * shown).flatten(0, 1))
        flat_masks = [None if m is None else m.flatten(0, 1) for m in masks]
        scale, ragged = mean * unit.flatten(), lengths is not None
        valid = valid.to(dtype)
        return cls(
            values, flat_masks, lanes, own, valid, scale, beta, frames, ragged, None, compiler
        )

    @property
    def bins(self) -> int:
        return self.values[0].shape[1]

    @property
    def frames(self) -> int:
        return self.valid.shape[-1]

    @property
    def floor(self) -> Tensor:
        return self.valid.new_full((), FLOOR)

    @property
    def unit(self) -> Tensor:
        """What turns each item's cost into V's units, float64 [B]."""
        silent = self.scale == 0
        return (self.scale.detach().where(~silent, 1) ** self.beta).where(~silent, 0)

    @property
    def masked(self) -> bool:
        return self.masks[0] is not None

    def select(self, items: Tensor) -> "Tiles":
        """Only the given items."""

        def pick(tile: Tensor) -> Tensor:
            return tile.unflatten(0, (-1, self.lanes)).index_select(0, items).flatten(0, 1)

        return replace(
            self,
            values=[pick(tile) for tile in self.values],
            masks=[None if mask is None else pick(mask) for mask in self.masks],
            lengths=self.lengths[items],
            valid=self.valid[items],
            scale=self.scale[items],
        )

    def fuse(self, function: Callable[..., Any], model: Any, *others: Any) -> Any:
        """function(model, self, *others), compiled if the fit is, and this is one tile."""
        if self.compiler is None or len(self.values) > 1:
            return function(model, self, *others)
        # What is known of the lengths would make each length a new graph.
        any_lengths = replace(self, longest=self.frames, ragged=True, compiler=None, _buffers={})
        return self.compiler.run(function, model, any_lengths, *others)

    # Smaller copies, in the same units.

    def pool_bins(self, bands: Bands, depth: int) -> "Tiles":
        """Unmasked data with a row for each band."""
        V = self.join(bands.pool(tile, 1) for tile in self.values)
        return replace(self._retile(V, None, 1, depth), bands=bands)

    def pool_frames(self, stride: int, depth: int) -> "Tiles":
        """The mean of every `stride` frames, which divides 16."""
        if stride == 1:
            return self
        V, seen = self.join(mean_frames(tile, stride) for tile in self.values), None
        if self.masked:
            share = self.join(mean_frames(mask, stride) for mask in self.masks if mask is not None)
            V, seen = V / share.clamp_min(1 / stride), share > 0
        return self._retile(V, seen, stride, depth)

    def _retile(self, V: Tensor, mask: Tensor | None, stride: int, depth: int) -> "Tiles":
        longest, lengths = math.ceil(self.longest / stride), (self.lengths + stride - 1) // stride
        lanes, width = _plan(V[..., :longest], depth, self.compiler is not None)

        def tiles(x: Tensor) -> list[Tensor]:
            empty = _empty_tiles(V[..., :longest], lanes, width, V.dtype, bool(self.compiler))
            blocks = x[..., :longest].split(lanes * width, -1)
            return [_fill_lanes(*pair).flatten(0, 1) for pair in zip(empty, blocks, strict=True)]

        whole = mask is None and lanes == 1 and V.shape[-1] == width  # Its padding holds the floor.
        values = [V.contiguous()] if whole else tiles(V)
        if mask is None and not whole:
            values = [tile.clamp_min_(FLOOR) for tile in values]
        frames = torch.arange(len(values) * lanes * width, device=V.device)
        return replace(
            self,
            values=values,
            masks=[None] * len(values) if mask is None else tiles(mask),
            lanes=lanes,
            lengths=lengths,
            valid=(frames < lengths[:, None, None]).to(V.dtype),
            longest=longest,
            _buffers={},
        )

    # Between whole factors and tiles.

    def split(self, x: Tensor) -> Sequence[Tensor]:
        """[B, ..., T] → one [B·lanes, ..., width] a tile."""
        if len(self.values) == self.lanes == 1:
            return (x,)
        by_tile = x.unflatten(-1, (len(self.values), self.lanes, -1)).movedim((-3, -2), (0, 2))
        return by_tile.flatten(1, 2).unbind()

    def join(self, pieces: Iterable[Tensor], into: Tensor | None = None) -> Tensor:
        """The inverse of `split`. Without autograd, only one piece need exist at a time.

        The result may take the memory of `into`.
        """
        if len(self.values) == self.lanes == 1:
            (piece,) = pieces
            return piece
        lanes = (piece.unflatten(0, (-1, self.lanes)).movedim(1, -2) for piece in pieces)
        if torch.is_grad_enabled():
            return torch.cat(list(lanes), -2).flatten(-2)
        first = next(lanes)
        shape = (*first.shape[:-2], len(self.values), *first.shape[-2:])
        whole = first.new_empty(shape) if into is None else into.view(shape)
        for place, piece in zip(whole.unbind(-3), chain([first], lanes), strict=True):
            place.copy_(piece)
        return whole.flatten(-3)

    def spread(self, x: Tensor) -> Tensor:
        """[B, ...] → [B·lanes, ...]."""
        return (
            x if self.lanes == 1 else x[:, None].expand(-1, self.lanes, *x.shape[1:]).flatten(0, 1)
        )

    def collect(self, x: Tensor) -> Tensor:
        """[B·lanes, ...] → its sum over lanes, [B, ...]."""
        return x if self.lanes == 1 else x.unflatten(0, (-1, self.lanes)).sum(1)

    def buffer(
        self, name: str, shape: Sequence[int] | None = None, dtype: torch.dtype | None = None
    ) -> Tensor | None:
        """Reusable memory for an `out=` argument, or None when autograd needs fresh results."""
        if torch.is_grad_enabled():
            return None
        shape = self.values[0].shape if shape is None else shape
        kept = self._buffers.get(name)
        if kept is None or kept.shape != shape:
            kept = self._buffers[name] = self.values[0].new_empty(shape, dtype=dtype)
        return kept

    # One tile.

    def parts(self, index: int, L: Tensor, keep: bool = False) -> tuple[Tensor, Tensor | None]:
        """N and D of a tile, zero on hidden bins. L may be overwritten, unless `keep`."""
        reuse = self.buffer("D") if keep or torch.is_grad_enabled() else L
        out = (None if self.beta == 1 else self.buffer("N"), reuse)
        N, D = gradient_parts(self.values[index], L, self.beta, out)
        mask = self.masks[index]
        if mask is None:
            return N, D
        # Hidden values are stored as 0, so N needs no masking.
        return N, mask if D is None else torch.mul(D, mask, out=reuse)

    def frame_costs(self, index: int, L: Tensor) -> Tensor:
        """The divergence of each frame of a tile, [B·lanes, width]."""
        V, mask = self.values[index], self.masks[index]
        if mask is not None:
            V = torch.lerp(L, V, mask, out=self.buffer("filled"))
        out = (self.buffer("N"), self.buffer("log"))
        return beta_divergence(V, L, self.beta, out).sum(1)

    # All tiles.

    @cached_property
    def _floor_terms(self) -> tuple[Tensor, Tensor]:
        floor = self.valid.new_full((len(self.valid), 1, self.bins), FLOOR)
        return floor, torch.ones_like(self.values[0][:, :1])

    def models(self, atoms: Tensor, gains: Tensor) -> Iterator[Tensor]:
        """L for each tile in turn, in one buffer."""
        # The floor rides in the product as one more atom, which saves a pass over L.
        floor, ones = self._floor_terms
        columns = self.spread(torch.cat([atoms, floor], 1)).mT
        for rows in self.split(gains):
            yield torch.bmm(columns, torch.cat([rows, ones], 1), out=self.buffer("L"))

    def divergence(self, atoms: Tensor, gains: Tensor) -> Tensor:
        """Σ d(V|L) for each item, float64 [B]."""
        return self.total(
            [self.frame_costs(*tile) for tile in enumerate(self.models(atoms, gains))]
        )

    def total(self, frame_costs: Sequence[Tensor]) -> Tensor:
        """Each item's sum of per-tile frame costs, over its own frames."""
        return self.join(frame_costs).where(self.valid[:, 0] > 0, 0).double().sum(-1)

    @property
    def quadratic(self) -> bool:
        """Whether Gram matrices can stand in for L."""
        return self.beta == 2 and not self.masked

    def project(self, atoms: Tensor) -> Tensor:
        """atoms·V, [B, K, T]."""
        rows = self.spread(atoms)
        return self.join([torch.bmm(rows, tile) for tile in self.values])

    def accumulate(self, gains: Tensor) -> Tensor:
        """gains·Vᵀ, [B, K, F]."""
        total = None
        for rows, tile in zip(self.split(gains), self.values, strict=True):
            total = _add_product(total, rows, tile)
        assert total is not None
        return self.collect(total)

    def gain_sums(
        self, atoms: Tensor, gains: Tensor, probes: tuple[Tensor, Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """atoms·N and atoms·D, [B, K, T]; the second is [B, K, 1] if it is the same in all frames.

        `probes` are other rows to take the two products with.
        """
        for_n, for_d = probes or (atoms, atoms)
        if self.quadratic:
            positive = torch.baddbmm(FLOOR * for_d.sum(-1, keepdim=True), for_d @ atoms.mT, gains)
            return self.project(for_n), positive
        positives = []

        def negatives() -> Iterator[Tensor]:
            for negative, positive in self.gain_sums_by_tile(atoms, gains, probes):
                positives.append(positive)
                yield negative

        negative = self.join(negatives())
        alike = self.beta == 1 and not self.masked
        return negative, for_d.sum(-1, keepdim=True) if alike else self.join(positives)

    def gain_sums_by_tile(
        self, atoms: Tensor, gains: Tensor, probes: tuple[Tensor, Tensor] | None = None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """The same for each tile in turn, [B·lanes, K, width]."""
        rows_n, rows_d = map(self.spread, probes or (atoms, atoms))
        total = rows_d.sum(-1, keepdim=True) if self.beta == 1 else rows_d
        for index, L in enumerate(self.models(atoms, gains)):
            N, D = self.parts(index, L)
            yield torch.bmm(rows_n, N), total if D is None else torch.bmm(rows_d, D)

    def atom_sums(self, atoms: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
        """gains·Nᵀ and gains·Dᵀ, [B, K, F]; the second is [B, K, 1] if all bins share it."""
        if self.quadratic:
            floor = FLOOR * gains.sum(-1, keepdim=True)
            return self.accumulate(gains), torch.baddbmm(floor, gains @ gains.mT, atoms)
        negative = positive = None
        tiles = zip(self.models(atoms, gains), self.split(gains), strict=True)
        for index, (L, rows) in enumerate(tiles):
            N, D = self.parts(index, L)
            negative = _add_product(negative, rows, N)
            if D is not None:
                positive = _add_product(positive, rows, D)
        assert negative is not None
        if positive is None:
            return self.collect(negative), gains.sum(-1, keepdim=True)
        return self.collect(negative), self.collect(positive)

    def joint_sums(self, atoms: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
        """atoms·N and gains·Nᵀ, from one visit to each tile."""
        columns, by_bin = self.spread(atoms), None

        def by_frame() -> Iterator[Tensor]:
            nonlocal by_bin
            tiles = zip(self.models(atoms, gains), self.split(gains), strict=True)
            for index, (L, rows) in enumerate(tiles):
                N, _ = self.parts(index, L)
                by_bin = _add_product(by_bin, rows, N)
                yield torch.bmm(columns, N)

        joined = self.join(by_frame())
        assert by_bin is not None
        return joined, self.collect(by_bin)


def _add_product(total: Tensor | None, rows: Tensor, tile: Tensor) -> Tensor:
    return torch.bmm(rows, tile.mT) if total is None else total.baddbmm_(rows, tile.mT)
