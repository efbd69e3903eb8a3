"""From a fit and its recording to stems, whether the fit is new or was stored."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tfnmf.engine import Fit
from tfnmf.separation.routes import Route, route_of
from tfnmf.separation.split import Split
from tfnmf.task import Analysis, Recording


@dataclass(frozen=True)
class Stems:
    route: Route
    split: Split
    recording: Recording

    def blocks(self) -> Iterator[Tensor]:
        """Consecutive blocks [stems, channels, n] of their audio."""
        return self.route.render(self.split, self.recording)

    def audio(self) -> Tensor:
        """[stems, channels, samples]."""
        return torch.cat(list(self.blocks()), -1)


def stems_of(fit: Fit, recording: Recording, analysis: Analysis | None = None) -> Stems:
    """The stems that the fit's `stem_settings` describe, or without any, one a component.

    `analysis` is the one that was fitted. It only saves reading the recording again.
    """
    route, stored = route_of(fit), fit.stem_settings or {}
    split = route.split(fit, replace(recording, device=fit.cost.device), analysis)
    split = replace(
        split,
        labels=split.labels or stored.get("labels", ()),
        remarks=[*stored.get("remarks", ()), *split.remarks],
        warnings=[*stored.get("warnings", ()), *split.warnings],
        files={**stored.get("files", {}), **split.files},
    )
    return Stems(route, split, recording)
