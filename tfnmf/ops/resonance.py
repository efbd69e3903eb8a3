"""A resonant filter's response, and the path of one that moves through a recording."""

import math
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import conv1d

_QS = (2.0, 3.0, 5.0, 8.0)
_DRY = (0.0, 0.2)  # a band-pass or a low-pass; a peak of 14 dB over the sound as it was
_FIRST_SHAPE = 2  # a band-pass of q = 5
_STEPS, _BANDS = 24, 12  # centres tried, and bands, in an octave
_OFFSETS, _SWINGS = (-10, -5, -2, 0, 2, 5, 10), (0.85, 1.0, 1.2)  # of a path; offsets in steps
_ROUNDS, _FREE_ROUNDS = 8, 2  # The first ones may put a frame anywhere.
_NEAR = 5.0  # steps; later ones look about this far from the path
_TREND_DEGREE = 2
_SHRINKAGE = 0.15  # of the covariance, towards its diagonal
_TEMPERATURE = 4.0  # Neighbouring bands and frames are not independent evidence.


def response(hertz: Tensor, centres: Tensor, q: Tensor, dry: Tensor) -> Tensor:
    """|G|² = dry² + (1 − dry²) / (1 + q²·(f/c − c/f)²), which is 1 at f = c. All broadcast."""
    detuning = torch.addcmul(hertz * (q / centres), 1 / hertz, q * centres, value=-1)
    return torch.addcdiv(dry.square(), 1 - dry.square(), detuning.square() + 1)


@dataclass(frozen=True)
class ResonanceTracker:
    """Finds one filter's centre in each frame, and its shape, from the levels of bands.

    In decibels a filter adds to the sound: levels = filter(centre) + mean spectrum + notes. The
    notes count as Gaussian noise. Its covariance over the bands is learned from what the path
    leaves, so a pattern that the notes often make weighs little. It all runs in float64.
    """

    lowest: float  # Hz
    highest: float
    hop_seconds: float
    smoothing: float  # seconds

    def bands(self, top: float, like: Tensor) -> Tensor:
        """The centres in Hz of the bands whose levels it needs, for a spectrogram up to `top`."""
        first = self.lowest / 2.5
        octaves = math.log2(max(min(1.3 * self.highest, top) / first, 2))
        return first * (_count(1 + int(_BANDS * octaves), like) / _BANDS).exp2()

    def __call__(self, levels: Tensor, weights: Tensor, hertz: Tensor) -> Tensor:
        """The centres in Hz, q and the dry share, [3, B, T].

        levels: [B, bands, T], natural logarithms of magnitudes, in the bands at `hertz`.
        weights: [B, 1, T], from 0 in silence and on padding to 1 in sound.
        """
        last = round(_STEPS * math.log2(self.highest / self.lowest))
        steps = _count(last + 1, levels)
        shapes = _constant(list(product(_DRY, _QS)), levels)
        dry, q = shapes.T[..., None, None]
        table = response(hertz, self._hertz(steps)[:, None], q, dry).log() / 2  # [shapes, S, bands]
        shares = weights / (weights.sum(-1, keepdim=True) + 1e-30)

        def centred(x: Tensor) -> Tensor:
            return x - (x * shares).sum(-1, keepdim=True)

        # At first only the peak counts: every note changes a spectrum's level, slope and curve.
        trend = _trend_projection(len(hertz), levels)
        identity = torch.eye(len(hertz), dtype=levels.dtype, device=levels.device)
        precision = 3 * (identity - trend).expand(len(levels), -1, -1)
        levels = centred(levels)
        shape = torch.full_like(levels[:, 0, 0], _FIRST_SHAPE, dtype=torch.int64)
        mean_filter = table[_FIRST_SHAPE, last // 4 : last - last // 4 + 1].mean(0)[:, None]
        path = None
        for number in range(_ROUNDS):
            filters = table[shape]
            weighted = filters @ precision
            costs = (weighted * filters).sum(-1, True) - 2 * weighted @ (levels + mean_filter)
            costs = costs * (weights / _TEMPERATURE)
            path = self._smooth_path(costs, None if number < _FREE_ROUNDS else path, weights)
            path = self._smooth_path(costs, path, weights)
            shape, path = _calibrate(table, precision, levels, shares, path)

            dry, q = shapes[shape].T[..., None, None]
            found = response(hertz[:, None], self._hertz(path), q, dry).log() / 2
            mean_filter = (found * shares).sum(-1, keepdim=True)
            notes = levels - found + mean_filter
            notes = notes - notes.mean(1, keepdim=True)
            covariance = (notes * shares) @ notes.mT
            covariance = covariance.lerp(covariance * identity, _SHRINKAGE)
            # The constant frees each frame's level.
            precision = torch.linalg.inv_ex(covariance + 1 + 1e-4 * identity).inverse
        assert path is not None
        return torch.stack(torch.broadcast_tensors(self._hertz(path), q, dry))[:, :, 0]

    def _hertz(self, steps: Tensor) -> Tensor:
        return self.lowest * (steps / _STEPS).exp2()

    def _smooth_path(self, costs: Tensor, near: Tensor | None, weights: Tensor) -> Tensor:
        """A local parabola through the frames' likely steps, [B, 1, T], from costs [B, S, T].

        Each frame counts by how sure it is. A price on moves would instead shrink the swing.
        """
        steps = _count(costs.shape[1], costs)[:, None]
        odds = (-costs if near is None else -costs - ((steps - near) / _NEAR) ** 2 / 2).softmax(1)
        mean, square = ((steps.T**power @ odds) for power in (1, 2))
        sureness = (weights > 0) / (square - mean**2 + 2)
        width = self.smoothing / self.hop_seconds
        moments = _window_sums(sureness, width, 5).movedim(0, -1)
        targets = _window_sums(sureness * mean, width, 3).movedim(0, -1)
        # Where few frames count, as at the ends, the slope and the curve are held back.
        ridge = moments[..., :1] * _constant((0, 0.003, 0.03), costs) + 1e-20
        normal = moments.unfold(-1, 3, 1) + ridge.diag_embed()
        return torch.linalg.solve_ex(normal, targets).result[..., 0].clamp(0, len(steps) - 1)


def _calibrate(
    table: Tensor, precision: Tensor, levels: Tensor, shares: Tensor, path: Tensor
) -> tuple[Tensor, Tensor]:
    """The shape [B], and the path moved and scaled as a whole, that explain the levels best.

    Frame by frame these could not change, since the mean spectrum has absorbed their error.
    """
    items, count = len(path), table.shape[1]
    steps, cells = _count(count, path), path.round().long()
    visits = path.new_zeros(items, 1, count).scatter_add(2, cells, shares)
    sums = levels.new_zeros(*levels.shape[:2], count)
    sums = sums.scatter_add(2, cells.expand_as(levels), levels * shares)

    offsets, swings = _constant(list(product(_OFFSETS, _SWINGS)), path).T[..., None]
    middle = (path * shares).sum(-1, keepdim=True)
    moved = (middle + offsets + swings * (steps - middle)).round().long().clamp(0, count - 1)
    # Each trial's visits to each step [B, 1, trials, S], and its cost for each shape.
    spread = torch.zeros_like(moved, dtype=path.dtype).scatter_add(
        2, moved, visits.expand_as(moved)
    )
    weighted, spread = table @ precision[:, None], spread[:, None]
    variance = (spread @ (weighted * table).sum(-1, True))[..., 0]
    variance = variance - ((spread @ weighted) * (spread @ table)).sum(-1)
    agreement = (weighted @ sums[:, None]).take_along_dim(moved[:, None], 2).sum(-1)
    best = (variance - 2 * agreement).flatten(1).argmin(1)
    shape, trial = best // len(offsets), best[:, None] % len(offsets)
    return shape, (middle + offsets[trial] + swings[trial] * (path - middle)).clamp(0, count - 1)


def _window_sums(x: Tensor, width: float, powers: int) -> Tensor:
    """Σ_k g(k)·(k/width)^n·x[t + k] for n below `powers`, with a Gaussian g → [powers, ..., T]."""
    reach = int(3 * width) + 1
    lags = (_count(2 * reach + 1, x) - reach) / width
    windows = (-(lags**2) / 2).softmax(0) * lags ** _count(powers, x)[:, None]
    sums = conv1d(x.reshape(-1, 1, x.shape[-1]), windows[:, None], padding=reach)
    return sums.movedim(1, 0).unflatten(1, x.shape[:-1])


def _trend_projection(bands: int, like: Tensor) -> Tensor:
    """Onto the polynomials of low degree over the bands, [bands, bands]."""
    basis = (2 * _count(bands, like) / bands - 1) ** _count(_TREND_DEGREE + 1, like)[:, None]
    return basis.T @ torch.linalg.solve_ex(basis @ basis.T, basis).result


def _count(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device)


def _constant(values: object, like: Tensor) -> Tensor:
    return torch.tensor(values, dtype=like.dtype, device="cpu").to(like.device, non_blocking=True)
