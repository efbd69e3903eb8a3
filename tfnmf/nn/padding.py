"""Batches of items that differ in length."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import default_collate

from tfnmf.audio.constants import uploaded
from tfnmf.engine.inputs import as_tensor, on_first_axes
from tfnmf.errors import InputError
from tfnmf.nn.transforms import can_read


def item_lengths(lengths: Any, V: Tensor) -> Tensor:
    """Lengths for the first axes of V [..., F, T], on its device and for all its leading axes."""
    lengths, lead = as_tensor("lengths", lengths), V.shape[:-2]
    if lengths.is_floating_point() or lengths.shape != lead[: lengths.ndim]:
        raise InputError(
            f"expected whole lengths {list(lead)} for a batch {list(V.shape)}, "
            f"got {lengths.dtype} {list(lengths.shape)}"
        )
    if can_read(lengths) and (lengths > V.shape[-1]).any():
        raise InputError(
            f"expected lengths of at most {V.shape[-1]} frames, got {int(lengths.max())}; "
            "if they are in samples, convert them with Spectrogram.frames"
        )
    traced = torch.compiler.is_compiling()  # A graph cannot pin memory.
    return on_first_axes(lengths.to(V.device) if traced else uploaded(lengths, V.device), lead)


def pad_collate(items: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Batch dicts whose tensors differ in size, by padding each axis with zeros at its end.

    Adds "lengths" [batch]: the last axis of each item's "activations", or else of its first
    tensor. Other values, such as labels, are collated as usual.
    """
    if not items or not all(isinstance(item, Mapping) for item in items):
        got = type(items[0]).__name__ if items else "none"
        raise InputError(f"expected items that are dicts of tensors, got {got}")
    if odd := [list(item) for item in items if item.keys() != items[0].keys()]:
        raise InputError(f"expected the keys {list(items[0])} in every item, got {odd[0]}")
    padded = [key for key, value in items[0].items() if isinstance(value, Tensor) and value.ndim]
    if not padded:
        raise InputError(f"expected a tensor [..., frames] in each item, got {list(items[0])}")
    batch = {}
    for key in items[0]:
        values = [item[key] for item in items]
        batch[key] = _stack(key, values) if key in padded else default_collate(values)
    timed = "activations" if "activations" in padded else padded[0]
    lengths = [item[timed].shape[-1] for item in items]
    return {"lengths": torch.tensor(lengths, device="cpu")} | batch


def _stack(key: str, values: Sequence[Tensor]) -> Tensor:
    if len({value.ndim for value in values}) > 1:
        shapes = [list(value.shape) for value in values]
        raise InputError(f"expected {key!r} to have the same axes in every item, got {shapes}")
    sizes = [max(axis) for axis in zip(*(value.shape for value in values), strict=True)]
    stack = values[0].new_zeros(len(values), *sizes)
    for row, value in enumerate(values):
        stack[row][tuple(slice(size) for size in value.shape)] = value
    return stack
