"""What a source-filter fit gives beside its factors: filters in dB, and excitations' pitches."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from tfnmf.audio.stft import STFT
from tfnmf.engine.result import Fit
from tfnmf.errors import InputError
from tfnmf.ops.pitch import harmonic_pitch
from tfnmf.ops.shifts import unshifted

_DEPTH_DB = 120
_LEAST_CONTRAST = 0.3  # Noise has less.
_BANDS = {"bins_per_octave": 36, "f_min": 55.0}


class SourceFilterFit(Fit[Any]):
    """The result of a model with excitations and filters."""

    def split_by(self, part: str) -> Self:
        """The same fit, with a component for each "filter" or for each "excitation"."""
        return replace(self, model=replace(self.model, split=part))

    def filters_db(self) -> Tensor:
        """Each filter in dB below its peak, [..., F, J], at `stft.frequencies()`."""
        filters = self.factors["filters"].double()
        ratios = filters / (filters.amax(-2, keepdim=True) + 1e-300)
        decibels = 20 / self._known_stft().power * ratios.log10()
        return decibels.clamp_min(-_DEPTH_DB).to(self.factors["filters"].dtype)

    def fundamentals(self) -> Tensor:
        """Each excitation's pitch in Hz before any shift, [..., I]. NaN if it has none."""
        stft, spectra = self._known_stft(), self._heard_excitations()
        if stft.n_mels:
            raise InputError("mel bands are too wide for a pitch: fit without n_mels")
        if stft.is_linear:
            stft = replace(stft, f_max=None, **_BANDS)  # type: ignore[arg-type]
            spectra = stft._pool(spectra)
        assert stft.bins_per_octave
        hertz, contrast = harmonic_pitch(
            spectra.mT ** (1 / stft.power), stft.f_min, stft.bins_per_octave
        )
        hertz = hertz.where(contrast > _LEAST_CONTRAST, math.nan).reshape(*self.cost.shape, -1)
        return hertz.to(self.factors["excitations"].dtype)

    def table(self, kind: str) -> dict[str, np.ndarray]:
        """The "filters", with a row for each frequency, or the "excitations", as columns."""
        if self.cost.ndim:
            raise InputError("a table belongs to one item, and this is a batch: use fit[0]")
        if kind == "filters":
            levels = enumerate(self.filters_db().T)
            table = {"frequency": self._known_stft().frequencies()}
            table |= {f"filter_{index}": level for index, level in levels}
        elif kind == "excitations":
            hertz = self.fundamentals()
            table = {"excitation": torch.arange(len(hertz), device="cpu"), "fundamental": hertz}
        else:
            raise InputError(f"there is no table {kind!r}; choose filters or excitations")
        return {name: column.numpy(force=True) for name, column in table.items()}

    def _known_stft(self) -> STFT:
        if not (self.stft and self.stft.sample_rate):
            raise InputError("dB and Hz need the transform: fit with stft=STFT(sample_rate=…)")
        return self.stft

    def _heard_excitations(self) -> Tensor:
        """Through the filters that they sound in, with which they can trade any tilt: [B, I, F]."""
        items, lead = self.cost.numel(), self.cost.ndim
        factors = {k: x.reshape(items, *x.shape[lead:]) for k, x in self.factors.items()}
        use = self.model.gains(factors).sum(-1, keepdim=True, dtype=torch.float64)
        heard = self.model.atoms(factors) * (use if self.frames else use + 1)
        return unshifted(
            heard.unflatten(1, (self.model.excitations, self.model.filters, -1)).sum(2)
        )
