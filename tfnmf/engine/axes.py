"""Cutting, padding and pooling any factor, by the axes that its model declares."""

from collections.abc import Mapping

import torch
from torch import Tensor

from tfnmf.engine.equations import Equations
from tfnmf.engine.rule import TINY, Factors, on_own_frames, per_item
from tfnmf.engine.schedule import Stage
from tfnmf.engine.tiles import Tiles, mean_frames


def position(model: Equations, name: str, axis: str) -> int | None:
    """Where a factor or a state has the named axis, counted from the end."""
    axes = model.axes.get(name) or model.state_axes.get(name, ())
    return axes.index(axis) - len(axes) if axis in axes else None


def whole_factors(model: Equations, given: Mapping[str, Tensor]) -> frozenset[str]:
    """The given factors that have all their components."""
    sizes = model.sizes()
    return frozenset(
        name
        for name, value in given.items()
        if all(sizes.get(a, n) == n for a, n in zip(model.axes[name], value.shape[1:], strict=True))
    )


def crop_frames(model: Equations, name: str, factor: Tensor, frames: slice) -> Tensor:
    """The given frames of a factor, whatever its leading axes."""
    if (axis := position(model, name, "time")) is None:
        return factor
    return factor.movedim(axis, -1)[..., frames].movedim(-1, axis)


def resize_frames(model: Equations, name: str, factor: Tensor, frames: int) -> Tensor:
    """Cut or pad a factor to `frames`. Activations are padded by zeros, others by their end."""
    if (axis := position(model, name, "time")) is None or factor.shape[axis] >= frames:
        return crop_frames(model, name, factor, slice(frames))
    shape = list(factor.shape)
    shape[axis] = frames - shape[axis]
    edge = crop_frames(model, name, factor, slice(-1, None)).expand(shape)
    return torch.cat([factor, torch.zeros_like(edge) if name == "activations" else edge], axis)


def bins_last(model: Equations, factors: Factors) -> Factors:
    """The same factors with their bins last in memory, as the tiles' products use them."""
    axes = {name: position(model, name, "bins") for name in factors}
    return factors | {
        name: factors[name].movedim(axis, -1).contiguous().movedim(-1, axis)
        for name, axis in axes.items()
        if axis is not None
    }


def _has_band_weights(model: Equations, name: str) -> bool:
    """L may be a product of several spectra, and only the first takes the bands' weights."""
    return name == next(key for key, axes in model.axes.items() if "bins" in axes)


def pool_factors(model: Equations, factors: Factors, stage: Stage, pooled: Tiles) -> Factors:
    """The factors for a stage's `pooled` data: means, or a group's first frame if signed."""
    result = {}
    for name, x in factors.items():
        if stage.bands and (axis := position(model, name, "bins")):
            x = stage.bands.pool(x, x.ndim + axis, _has_band_weights(model, name))
        if name in model.domains:
            x = crop_frames(model, name, x, slice(None, None, stage.stride))
        elif axis := position(model, name, "time"):
            x = mean_frames(x.movedim(axis, -1), stage.stride).movedim(-1, axis)
        result[name] = resize_frames(model, name, x, pooled.frames)
    return result


def spread_factors(
    model: Equations,
    pooled: Factors,
    stage: Stage,
    data: Tiles,
    before: tuple[Factors, Factors] | None,
) -> Factors:
    """A stage's result on all bins and frames.

    before: the factors before the stage, whole and pooled. Non-negative ones keep their detail
    within each band and group of frames. Without it they are level there.
    """
    result = {}
    for name, x in pooled.items():
        bins, time = (position(model, name, axis) for axis in ("bins", "time"))
        bins = bins if stage.bands else None
        is_pooled = bins is not None or (time is not None and stage.stride > 1)
        detail = before[0][name] if before and is_pooled and name not in model.domains else None
        if before and name in stage.frozen:
            result[name] = before[0][name]
            continue
        if before and detail is not None:
            x = x / (before[1][name] + TINY)
        if stage.bands and bins:
            weighted = detail is None and _has_band_weights(model, name)
            x = stage.bands.widen(x, x.ndim + bins, weighted)
        if time and stage.stride > 1:
            x = x.repeat_interleave(stage.stride, time)
        x = resize_frames(model, name, x, data.frames)
        result[name] = x if detail is None else x * detail
    return result | {"activations": on_own_frames(result["activations"], data)}


def blur_factor(model: Equations, name: str, x: Tensor, stage: Stage, data: Tiles) -> Tensor:
    """Mix in the mean over time; or, for spectra, the mean of the spectra."""
    if axis := position(model, name, "time"):
        return x.lerp(x.sum(axis, keepdim=True) / per_item(data.lengths, x), stage.blur[name])
    bins, along = (position(model, name, axis or "") for axis in ("bins", stage.blur_axis))
    others = [along] if along else [axis for axis in range(1 - x.ndim, 0) if axis != bins]
    mass = x.sum(bins, keepdim=True)
    return x.lerp(mass * (x / (mass + TINY)).mean(others, keepdim=True), stage.blur[name])
