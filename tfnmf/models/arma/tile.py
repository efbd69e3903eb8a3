"""The tuned passes over one tile for components whose spectra are filtered anew in each frame."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from tfnmf.engine.tiles import FLOOR, Tiles
from tfnmf.ops.spectra import Fourier

_APPLY: dict[str, Callable[..., Tensor]] = {"ma": torch.mul, "ar": torch.div}
_REMOVE: dict[str, Callable[..., Tensor]] = {"ma": torch.div, "ar": torch.mul}
_ROUNDING = 1000  # A cost that rose by fewer of its last digits than this has not risen.


def only(data: Tiles, index: int) -> Tiles:
    """One tile of `data`, which shares its buffers."""
    part = slice(index, index + 1)
    valid = data.valid.chunk(len(data.values), -1)[index]
    return replace(data, values=data.values[part], masks=data.masks[part], valid=valid)


class FilteredTile:
    """L = Σ_r gains[r,t]·S[r,f,t] on one tile, where S = w·B/A are the filtered templates.

    The factors are "templates" [n, R, F], "activations" [n, R, width], and "ma" (for B) and "ar"
    (for A), float64 [n, R, taps, width]. No [R, F, T] tensor outlives the tile.
    """

    def __init__(self, data: Tiles, table: Fourier, factors: Mapping[str, Tensor]) -> None:
        self._data, self._table = data, table
        templates, self.gains = factors["templates"], factors["activations"]
        self.filters = {name: factors[name] for name in _APPLY}
        self._shape = (*templates.shape, self.gains.shape[-1])
        self._templates = templates[..., None]
        # A filter of one tap is only a gain, which is cheaper to apply to the gains.
        single = {name: c[:, :, 0] for name, c in self.filters.items() if c.shape[-2] == 1}
        self._level = torch.ones_like(self.gains)
        for name, tap in single.items():
            self._level = _APPLY[name](self._level, tap.square().to(self.gains.dtype))
        self._responses = {
            name: self._response(name, c) for name, c in self.filters.items() if name not in single
        }
        self._S = self._templates.expand(self._shape)
        for name, response in self._responses.items():
            self._S = _APPLY[name](self._S, response, out=self._buffer("S"))
        self._L = self._model(self._S, self.gains, "L")
        self._costs: Tensor | None = None

    def _buffer(self, name: str, dtype: torch.dtype | None = None) -> Tensor | None:
        return self._data.buffer(f"filtered {name}", self._shape, dtype)

    def _response(self, name: str, c: Tensor) -> Tensor:
        exact = self._table.response(c, self._buffer("wide", torch.float64))
        narrow = self._buffer(name)
        return exact.to(self.gains.dtype) if narrow is None else narrow.copy_(exact)

    def _model(self, S: Tensor, gains: Tensor, into: str) -> Tensor:
        out, L = self._data.buffer(into), self.gains.new_full((), FLOOR)
        for spectrum, gain in zip(
            S.unbind(1), (gains * self._level)[:, :, None].unbind(1), strict=True
        ):
            L = torch.addcmul(L, spectrum, gain, out=out)
        return L

    def _weighted(self, X: Tensor, reduce: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """reduce(X·N) and reduce(X·D)."""
        N, D = self._data.parts(0, self._L, keep=True)
        negative = reduce(torch.mul(X, N[:, None], out=self._buffer("x")))
        return negative, reduce(X if D is None else torch.mul(X, D[:, None], out=self._buffer("x")))

    def frame_costs(self) -> Tensor:
        """[n, width]."""
        if self._costs is None:
            self._costs = self._data.frame_costs(0, self._L.detach()).detach()
        return self._costs

    def gain_sums(self) -> tuple[Tensor, Tensor]:
        """Σ_f S·N and Σ_f S·D, [n, R, width]."""
        return self._weighted(self._S, lambda x: x.sum(2) * self._level)

    def template_sums(self) -> tuple[Tensor, Tensor]:
        """Σ_t gains·S·N and Σ_t gains·S·D, [n, R, F]."""
        rows = (self.gains * self._level)[:, :, None]
        return self._weighted(self._S, lambda x: (rows @ x.mT)[:, :, 0])

    def lags(self, name: str) -> tuple[Tensor, Tensor]:
        """The lags of S·N and of S·D over the filter's own response, float64 [n, R, taps, width].

        Power spectra make these systems too ill-conditioned for float32 sums.
        """

        def reduce(x: Tensor) -> Tensor:
            wide = self._buffer("wide", torch.float64)
            taps = self.filters[name].shape[-2]
            return self._table.lags(x if wide is None else wide.copy_(x), taps)

        return self._weighted(
            torch.div(self._S, self._responses[name], out=self._buffer("y")), reduce
        )

    def set_gains(self, gains: Tensor) -> None:
        self.gains = gains
        self._L, self._costs = self._model(self._S, gains, "L"), None

    def try_filter(self, name: str, c: Tensor, gains: Tensor) -> Tensor:
        """Adopt the filters c and the gains in each frame whose cost they do not raise.

        Returns true there, [n, width]. Each of the two filters can be tried once.
        """
        before = self.frame_costs()
        bare = self._templates
        if len(self._responses) > 1:
            bare = _REMOVE[name](self._S, self._responses[name], out=self._buffer("y"))
        S = _APPLY[name](bare, self._response(name, c), out=self._buffer("y"))
        L = self._model(S, gains, "trial L")
        after = self._data.frame_costs(0, L.detach()).detach()
        kept = after <= before * (1 + _ROUNDING * torch.finfo(L.dtype).eps)
        # Blending by 0 or 1 is exact, and several times faster than `where` on a CPU.
        weight = kept.to(L.dtype)[:, None]
        self._S = torch.lerp(self._S, S, weight[:, None], out=self._buffer("S"))
        self._L = torch.lerp(self._L, L, weight, out=self._data.buffer("L"))
        self._costs = after.where(kept, before)
        self.filters[name] = c.where(kept[:, None, None], self.filters[name])
        self.gains = gains.where(kept[:, None], self.gains)
        return kept
