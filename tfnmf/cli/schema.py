"""The type of every setting. Each starts unset (`???`), and the library gives it its value."""

from dataclasses import dataclass, field
from typing import Any

UNSET: Any = "???"


@dataclass
class DivergenceConfig:
    beta: float = UNSET


@dataclass
class STFTConfig:
    n_fft: int = UNSET
    hop: int | None = UNSET  # null: a quarter of the window
    window_ms: float | None = UNSET  # in place of n_fft
    hop_ms: float | None = UNSET  # in place of hop
    window: str = UNSET
    attenuation: float = UNSET
    power: float = UNSET
    sample_rate: int | None = UNSET  # null: each file's own
    bins_per_octave: int | None = UNSET  # null: a linear axis
    n_mels: int | None = UNSET  # null: no mel bands
    mel_scale: str = UNSET
    mel_norm: str | None = UNSET
    f_min: float = UNSET
    f_max: float | None = UNSET


@dataclass
class FitConfig:
    n_iter: int = UNSET
    tol: Any = UNSET  # a number, or auto
    seed: int = UNSET
    restarts: int = UNSET
    start: str = UNSET
    updates: str = UNSET
    compile: Any = UNSET  # auto, true or false


@dataclass
class RunnerConfig:
    name: str = UNSET
    workers: int | None = UNSET
    memory: str | None = UNSET
    address: str | None = UNSET


@dataclass
class LearnConfig:
    passes: int | None = UNSET
    batch_frames: int = UNSET


@dataclass
class EvaluateConfig:
    grouping: str = UNSET
    measures: list[str] = UNSET


@dataclass
class MixConfig:
    kind: str = UNSET
    tracks: int = UNSET
    sources: int = UNSET
    drums: int = UNSET
    seconds: float = UNSET
    sample_rate: int = UNSET
    instruments: list[str] = UNSET
    stereo: bool = UNSET
    seed: int = UNSET


@dataclass
class Config:
    """The settings that commands share. `compose` adds the Separator's and each command's own."""

    model: dict[str, Any] = field(default_factory=dict)  # its name, and its class's arguments
    divergence: DivergenceConfig = field(default_factory=DivergenceConfig)
    stft: STFTConfig = field(default_factory=STFTConfig)
    fit: FitConfig = field(default_factory=FitConfig)
    start: float = UNSET
    duration: float | None = UNSET
    channels: Any = UNSET  # a list of numbers
    join: bool = UNSET
    rank_by: str = UNSET
    device: str = UNSET
    runner: RunnerConfig = field(default_factory=RunnerConfig)
    shard: str = UNSET
    overwrite: bool = UNSET
    quiet: bool = UNSET
    learn: LearnConfig = field(default_factory=LearnConfig)
    evaluate: EvaluateConfig = field(default_factory=EvaluateConfig)
    mix: MixConfig = field(default_factory=MixConfig)
