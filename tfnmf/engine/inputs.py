"""Checking what the caller passed to a fit, and laying it out as one batch."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tfnmf.engine.batch import Batch
from tfnmf.engine.equations import Equations
from tfnmf.engine.rule import Factors
from tfnmf.engine.tiles import uploaded
from tfnmf.errors import InputError
from tfnmf.ops.hermitian import squared

COMPONENT_AXES = ("rank", "excitations", "filters", "spectra")
"""Axes along which a given factor may be shorter than the model's."""


def as_tensor(name: str, value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.to_dense() if value.layout != torch.strided else value
    try:
        array = np.asarray(value)
        # torch shares memory only with writable, native-order arrays whose strides are positive.
        if not (
            array.flags.writeable and array.dtype.isnative and min(array.strides, default=0) >= 0
        ):
            array = array.astype(array.dtype.newbyteorder("="), order="C")
        return torch.from_numpy(array)
    except (TypeError, ValueError) as error:
        got = type(value).__name__
        raise InputError(f"{name} must be a tensor or an array of numbers, got {got}") from error


def _per_item(name: str, value: Tensor, lead: torch.Size, own: tuple[int, ...]) -> Tensor:
    try:
        return value.expand((*lead, *own)).reshape(lead.numel(), *own)
    except RuntimeError:
        raise InputError(
            f"{name} has shape {list(value.shape)}, but V calls for {[*lead, *own]}"
        ) from None


def on_first_axes(lengths: Tensor, lead: torch.Size) -> Tensor:
    """Repeated over the rest of `lead`, as a stereo clip's length holds for both channels."""
    return lengths.reshape((*lengths.shape, *[1] * (len(lead) - lengths.ndim))).expand(lead)


def _given(kind: str, values: Mapping[str, Any] | None, model: Equations, batch: Batch) -> Factors:
    V = batch.V
    if values is not None and not isinstance(values, Mapping):
        raise InputError(f"{kind} must map factor names to values, as in {{'templates': W}}")
    sizes = model.sizes() | {"bins": V.shape[-2], "time": V.shape[-1]}
    given = {}
    for name, value in (values or {}).items():
        if name not in model.axes:
            raise InputError(
                f"{kind} names {name!r}, but {type(model).__name__} has {', '.join(model.axes)}"
            )
        label, axes = f"{kind}[{name!r}]", model.axes[name]
        tensor = as_tensor(label, value)
        own = tuple(tensor.shape[-len(axes) :])
        if len(own) < len(axes) or not all(
            1 <= size <= sizes[axis] if axis in COMPONENT_AXES else size == sizes[axis]
            for axis, size in zip(axes, own, strict=True)
        ):
            wanted = ", ".join(
                f"{axis}{'≤' if axis in COMPONENT_AXES else '='}{sizes[axis]}" for axis in axes
            )
            raise InputError(f"{label} must have shape [..., {wanted}], got {list(tensor.shape)}")
        if tensor.is_complex():
            raise InputError(f"{label} is complex; it must be real")
        tensor = tensor.to(V.device, None if model.domains.get(name) == "integer" else batch.dtype)
        given[name] = _per_item(label, tensor, batch.lead, own)
    return given


def with_given(
    model: Equations, batch: Batch, init: Mapping[str, Any] | None, fixed: Mapping[str, Any] | None
) -> Batch:
    """The batch with the caller's factors, whose shapes are checked against the model."""
    init, fixed = _given("init", init, model, batch), _given("fixed", fixed, model, batch)
    return replace(batch, init=init, fixed=fixed)


def as_batch(model: Equations, V: Any, lengths: Any = None, mask: Any = None) -> Batch:
    """Check types and shapes. It reads no values, so it does not wait for the device."""
    V = as_tensor("V", V)
    if V.device.type == "mps":
        raise InputError(
            "the data is on Apple's MPS, which lacks the float64 that a fit sums its cost in: "
            "move it to the CPU with .cpu(), through which gradients also flow"
        )
    rank = len(model.input_axes)
    if rank > 2 and not (V.is_complex() and V.ndim >= rank):
        raise InputError(
            f"{type(model).__name__} fits complex spectra [..., channels, bins, frames], as from "
            f"STFT.complex, not {V.dtype} {list(V.shape)}. To separate a recording with it, "
            "ask for sources=N spatial=true"
        )
    if rank == 2 and V.is_complex():
        raise InputError("V is complex: pass its magnitude, V.abs(), or its power, V.abs() ** 2")
    if V.ndim < 2 or V.numel() == 0:
        raise InputError(
            f"V must be a matrix [..., bins, frames] with no empty axis, got {list(V.shape)}"
        )
    lead, own = V.shape[:-rank], tuple(V.shape[-2:])
    if lengths is not None:
        lengths = as_tensor("lengths", lengths)
        if lengths.is_floating_point() or lengths.is_complex() or lengths.dtype == torch.bool:
            raise InputError(f"lengths must be whole numbers of frames, got {lengths.dtype}")
        if lengths.shape == lead[: lengths.ndim]:
            lengths = on_first_axes(lengths, lead)
        elif lengths.ndim < len(lead):
            raise InputError(
                f"lengths has shape {list(lengths.shape)}, but V's items are {list(lead)}"
            )
        lengths = lengths.to(torch.int64)
        lengths = uploaded(lengths, V) if lengths.is_cpu else lengths.to(V.device)
        lengths = _per_item("lengths", lengths, lead, ())
    if mask is not None:
        mask = as_tensor("mask", mask).to(V.device)
        if mask.dtype != torch.bool and not ((mask == 0) | (mask == 1)).all():
            raise InputError("mask must be boolean (true = observed); weights are not supported")
        mask = _per_item("mask", mask.bool(), lead, own)
    return Batch(lead, V.reshape(-1, *V.shape[-rank:]), lengths, mask)


def mean_power(spectra: Tensor) -> Tensor:
    """Complex [..., channels, F, T] → the mean of |x|² over the channels, one at a time."""
    first, *others = spectra.unbind(-3)
    return sum(map(squared, others), squared(first)) / spectra.shape[-3]


def check_values(model: Equations, batch: Batch) -> None:
    """Refuse values that cannot be fitted, naming the item."""
    frames = batch.V.shape[-1]
    if batch.lengths is not None and not ((batch.lengths >= 1) & (batch.lengths <= frames)).all():
        low, high = batch.lengths.aminmax()
        raise InputError(f"lengths must lie between 1 and V's {frames} frames, got {low} to {high}")

    V = mean_power(batch.V) if batch.V.is_complex() else batch.V
    V = V if V.is_floating_point() else V.float()
    clean = (V.amin((1, 2)) >= 0) & V.amax((1, 2)).isfinite()
    for item in np.flatnonzero((~clean).tolist()).tolist():
        bad = ~(V[item].isfinite() & (V[item] >= 0))
        if batch.mask is not None:
            bad &= batch.mask[item]
        if batch.lengths is not None:
            bad = bad[:, : batch.lengths[item]]
        if bad.any():
            row, frame = divmod(int(bad.flatten().byte().argmax()), bad.shape[1])
            raise InputError(_describe(float(V[item, row, frame]), item, batch.lead, row, frame))

    for kind, given in (("init", batch.init), ("fixed", batch.fixed)):
        for name, value in given.items():
            if not value.isfinite().all():
                raise InputError(f"{kind}[{name!r}] holds NaN or infinity")
            if model.domains.get(name) != "real" and (value < 0).any():
                raise InputError(f"{kind}[{name!r}] holds a negative value")
            model.check_given(name, value)


def _describe(value: float, item: int, lead: torch.Size, row: int, frame: int) -> str:
    index = ", ".join(str(i) for i in np.unravel_index(item, lead)) if lead else ""
    subject, place = f"item {index} of V" if lead else "V", f"at bin {row}, frame {frame}"
    if value < 0:
        return (
            f"{subject} has a negative value ({value:.4g}) {place}. "
            "If it is in decibels, convert it back to magnitude or power"
        )
    kind = "NaN" if np.isnan(value) else "infinity"
    return f"{subject} has {kind} {place}. Repair it, or hide such bins with mask="
