"""The arguments of a fit, as a model's `prepare` gets them."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from tfnmf.engine.bands import LEAST_BINS
from tfnmf.engine.compiling import Compiler
from tfnmf.engine.rule import Factors

_SAMPLED_PAIRS = 16
_LEAST_LIKENESS = 0.45  # Spectrograms have 0.6 or more, and k unordered blocks have 1/k.


@dataclass(frozen=True)
class Batch:
    """All leading axes are flattened to one, of B items."""

    lead: torch.Size
    V: Tensor  # [B, *input_axes]
    lengths: Tensor | None  # [B]
    mask: Tensor | None  # [B, F, T]
    init: Factors = field(default_factory=dict)
    fixed: Factors = field(default_factory=dict)
    compiler: Compiler | None = None
    smooth: bool = (
        True  # whether neighbouring bins and frames are alike, so that they can be pooled
    )

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the result."""
        return torch.float64 if self.V.dtype in (torch.float64, torch.cdouble) else torch.float32


def are_smooth(V: Tensor, lengths: Tensor) -> Tensor:
    """Whether each item of V [B, F, T] is like itself one bin up and one frame on, [B].

    A spectrogram is. The rows and columns of other matrices may come in any order.
    """
    spread = torch.arange(_SAMPLED_PAIRS, device=V.device) * lengths[:, None] // _SAMPLED_PAIRS
    frames = spread, torch.minimum(spread + 1, lengths[:, None] - 1)
    now, later = (V.take_along_dim(index[:, None], 2).double().sqrt() for index in frames)

    def alike(x: Tensor, y: Tensor) -> Tensor:
        return 2 * (x * y).sum((1, 2)) >= _LEAST_LIKENESS * (x * x + y * y).sum((1, 2))

    smooth = alike(now, later) & alike(now[:, 1:], now[:, :-1])
    if V.shape[1] >= LEAST_BINS:
        return smooth
    # Sorted blocks have like neighbours too. But a coarse spectrogram's far frames overlap as well.
    shapes = torch.nn.functional.normalize(now, dim=1, eps=1e-300)
    far = shapes.roll(_SAMPLED_PAIRS // 2, 2)
    return smooth & alike(shapes * far.any(1, True), far * shapes.any(1, True))
