"""Separating audio as it arrives."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tfnmf.audio import STFT
from tfnmf.audio.blocks import OwnRate
from tfnmf.audio.live import LiveFilter
from tfnmf.audio.resynthesis import masks_at
from tfnmf.audio.stft import as_waveform
from tfnmf.audio.waveforms import check_waveform
from tfnmf.engine import Fit, Model
from tfnmf.engine.online import links_frames
from tfnmf.engine.precision import full_precision
from tfnmf.engine.settings import whole_number
from tfnmf.errors import InputError
from tfnmf.models import NMF
from tfnmf.models.transposed import TransposedNMF
from tfnmf.separation.causal import AtomFitter, FrameFitter
from tfnmf.separation.examples import load_dictionaries
from tfnmf.separation.plan import resolve
from tfnmf.separation.request import Request
from tfnmf.separation.routes.dictionaries import Dictionaries
from tfnmf.separation.separator import Separator

_CPU = torch.device("cpu")
_LOUDEST = 1e12  # Past this, a frame's power would overflow float32.


class Stream:
    """Separates audio as it arrives, into stems that sum to it. The work is done on the CPU.

    Args:
        dictionaries: name → a recording, a factor file or a fit of that source alone.
        free: components that are learned as the audio goes by. They make a last stem, "rest".
        transpose, exponent, model, stft, seed: as in `separate`.

    Attributes:
        names: the stems', in order.
        delay: the samples of one window. Fewer than that are ever held back.
    """

    def __init__(
        self,
        sample_rate: int,
        dictionaries: Mapping[str, Fit | str | os.PathLike[str]] | None = None,
        free: int = 0,
        *,
        transpose: int | None = None,
        exponent: float = Separator.exponent,
        model: Model | None = None,
        stft: STFT | None = None,
        seed: int = 0,
    ) -> None:
        rate = whole_number("sample_rate", sample_rate, 1)
        given: Any = dictionaries
        if not (isinstance(given, Mapping) and given):
            raise InputError("a stream needs dictionaries by name, as in {'noise': 'noise.wav'}")
        if not whole_number("free", free, 0) and len(given) == 1:
            raise InputError(
                "one dictionary has nothing to be separated from; add another, or free=8 to learn "
                "the rest"
            )
        options: Any = {"exponent": exponent, "transpose": transpose, "monophonic": False}
        stems = Separator(dictionaries=given, free=free, **options)
        plan = resolve(load_dictionaries(Request.of(model, stft, stems, {"seed": seed})))
        route, self._stft, self._exponent = plan.route, plan.stft_at(rate), exponent
        assert isinstance(route, Dictionaries)
        if links_frames(plan.model):
            raise InputError(
                f"{plan.model} needs later frames to fit each one, so it cannot be causal; learn "
                "the dictionaries with plain model=nmf"
            )
        route.check(plan.model, self._stft)
        self._own_stft = OwnRate(self._stft, 1, rate).stft
        self._own_stft.check_invertible()

        sized, fixed = route.fixed(plan.model, self._stft, None)
        fixed = {name: value.cpu().float() for name, value in fixed.items()}
        groups = route.groups(sized)
        counts = [len(groups[name]) for name in given]
        self._fitter: AtomFitter | FrameFitter
        if isinstance(sized, TransposedNMF) or type(sized) is NMF:
            heard = (self._stft.frequencies() <= 0.5001 * rate).float()
            with full_precision(_CPU):
                self._fitter = AtomFitter(sized, fixed, counts, heard, seed)
        else:
            self._fitter = FrameFitter(sized, fixed, counts, seed)
        self.names, self.delay = list(groups), self._own_stft.n_fft
        self._filter: LiveFilter | None = None
        self._last = torch.empty(0, device=_CPU)  # an empty block like the latest

    def push(self, block: Tensor | np.ndarray) -> Tensor:
        """Take [samples] or [channels, samples], and give the stems' next samples.

        They are [stems, n] or [stems, channels, n], where n may be 0. A block that is refused
        leaves the stream as it was.
        """
        waveform = _check_block(block)
        audio = torch.atleast_2d(waveform).to(_CPU, torch.float32)
        if self._filter is None:
            self._filter = LiveFilter(self._own_stft, len(audio), len(self.names), self._masks)
        if len(audio) != self._filter.channels:
            raise InputError(
                f"the stream has {self._filter.channels} channel(s), but this block is "
                f"{list(waveform.shape)}; blocks are [channels, samples]"
            )
        self._last = waveform.new_empty(*waveform.shape[:-1], 0)
        with torch.no_grad(), full_precision(_CPU):
            return self._like_blocks(self._filter.push(audio))

    def flush(self) -> Tensor:
        """The samples that are held back. A later block starts anew, with what has been learned."""
        ending, self._filter = self._filter, None
        if ending is None:
            return self._last.new_empty(len(self.names), *self._last.shape)
        with torch.no_grad(), full_precision(_CPU):
            return self._like_blocks(ending.flush())

    def _like_blocks(self, stems: Tensor) -> Tensor:
        return (stems if self._last.ndim == 2 else stems[:, 0]).to(self._last)

    def _masks(self, spectrum: Tensor) -> Tensor:
        stft, bins = self._stft, spectrum.shape[-1]
        power = (spectrum.real.square() + spectrum.imag.square()).mean(0)
        # Both windows last as long, so their bins are the same as far as both go.
        frame = stft._pool(pad(power, (0, stft.n_fft // 2 + 1 - bins)) ** (stft.power / 2))
        if not frame.sum() > 1e-20:
            return power.new_full((len(self.names), bins), 1 / len(self.names))
        parts, first = self._fitter.parts(frame), torch.zeros(1, dtype=torch.long, device=_CPU)
        return masks_at(lambda _: parts[..., None], first, stft, bins, self._exponent)[:, 0]


def _check_block(block: Any) -> Tensor:
    if isinstance(block, Tensor | np.ndarray) and block.shape[-1:] == (0,) and block.ndim <= 2:
        return as_waveform(block)
    waveform = check_waveform(block)
    if waveform.abs().max() > _LOUDEST:
        raise InputError("the block's samples are too large for audio")
    return waveform
