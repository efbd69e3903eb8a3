"""Fitting a long recording a block at a time, where a dictionary makes its frames independent."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from tfnmf.audio.blocks import FrameBuffer, cells_at_once
from tfnmf.engine.axes import position, whole_factors
from tfnmf.engine.fitting import Progress
from tfnmf.engine.model import Model
from tfnmf.engine.online import links_frames
from tfnmf.engine.result import Fit

_BLOCK_CELLS = 14  # times `cells_at_once`: on a CPU, tensors of just under 16 MB
_LEAST_BLOCKS = 4


def fit_with_dictionary(
    model: Model,
    V: Tensor,
    fixed: Mapping[str, Tensor],
    progress: Callable[[Progress], None] | None = None,
    **options: Any,
) -> Fit:
    """`model.fit`. If it can, it takes a long V in blocks, so that only the result grows with V."""
    sizes = model.sizes()
    gains = torch.Size([sizes[axis] for axis in model.axes["activations"][:-1]]).numel()
    step = max(1, _BLOCK_CELLS * cells_at_once(V.device) // max(V.shape[-2], gains))
    frames = V.shape[-1]
    if V.ndim > 2 or frames < _LEAST_BLOCKS * step or not _is_framewise(model, fixed, options):
        return model.fit(V, fixed=fixed, progress=progress, **options)

    axes = {name: axis for name in model.axes if (axis := position(model, name, "time"))}
    buffers, fits, done = {name: FrameBuffer(frames) for name in axes}, [], 0
    for block in V.split(step, -1):
        fit = model.fit(block, fixed=fixed, **options)
        for name, axis in axes.items():
            buffers[name].append(fit.factors[name].movedim(axis, -1))
        fits.append(replace(fit, factors={}))
        done += block.shape[-1]
        if progress:
            progress(Progress(done / frames, int(fit.n_iter), sum(float(x.cost) for x in fits)))
    checks = max(len(x.history) for x in fits)
    histories = (pad(x.history[None], (0, checks - len(x.history)), "replicate") for x in fits)
    joined = {name: buffers[name].joined().movedim(-1, axis) for name, axis in axes.items()}
    return replace(
        fit,
        factors=fit.factors | joined,
        cost=torch.stack([x.cost for x in fits]).sum(),
        history=torch.cat([*histories]).sum(0),
        n_iter=torch.stack([x.n_iter for x in fits]).amax(),
        rejected=torch.stack([x.rejected for x in fits]).amax(),
        lengths=torch.full_like(fit.lengths, frames),
    )


def _is_framewise(model: Model, fixed: Mapping[str, Tensor], options: Mapping[str, Any]) -> bool:
    shared = {name for name, axes in model.axes.items() if "time" not in axes}
    is_fixed = whole_factors(model, {name: value[None] for name, value in fixed.items()}) == shared
    per_frame = any(options.get(name) is not None for name in ("lengths", "mask", "init"))
    return is_fixed and not per_frame and not links_frames(model)
