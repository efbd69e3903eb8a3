"""The arguments of a fit, as a model's `prepare` gets them."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from tfnmf.engine.compiling import Compiler
from tfnmf.engine.rule import Factors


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

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the result."""
        return torch.float64 if self.V.dtype in (torch.float64, torch.cdouble) else torch.float32
