"""The type and default of every setting. A model's own are in configs/model."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class DivergenceConfig:
    beta: float = 1.0


@dataclass
class STFTConfig:
    n_fft: int = 2048
    hop: int | None = None  # a quarter of the window
    window_ms: float | None = None  # in place of n_fft
    hop_ms: float | None = None  # in place of hop
    window: str = "hann"
    attenuation: float = 80.0
    power: float = 1.0
    sample_rate: int | None = None  # each file's own
    bins_per_octave: int | None = None  # a linear axis
    f_min: float = 65.41
    f_max: float | None = None


@dataclass
class FitConfig:
    n_iter: int = 200
    tol: float = 1e-4
    seed: int = 0
    restarts: int = 1
    start: str = "auto"
    updates: str = "fast"


@dataclass
class RunnerConfig:
    name: str = "local"
    workers: int | None = None
    memory: str | None = None
    address: str | None = None


@dataclass
class LearnConfig:
    passes: int | None = None
    batch_frames: int = 2048


@dataclass
class EvaluateConfig:
    grouping: str = "both"  # or own (blind, or by dictionaries), or oracle
    measures: list[str] = field(default_factory=lambda: ["snr", "si_sdr", "bss"])


@dataclass
class MixConfig:
    kind: str = "melodies"
    tracks: int = 10
    sources: int = 2
    drums: int = 0
    seconds: float = 10.0
    sample_rate: int = 16000
    instruments: list[str] = field(default_factory=list)  # all
    stereo: bool = False
    seed: int = 0


@dataclass
class Config:
    model: dict[str, Any] = field(default_factory=dict)
    divergence: DivergenceConfig = field(default_factory=DivergenceConfig)
    stft: STFTConfig = field(default_factory=STFTConfig)
    fit: FitConfig = field(default_factory=FitConfig)
    free: int = 0
    sources: Any = None  # a number, or harmonic_percussive
    misi: int = 0
    exponent: float = 1.0
    resynthesis: str = "mask"
    report: bool = True
    device: str = "auto"
    runner: RunnerConfig = field(default_factory=RunnerConfig)
    shard: str = "0/1"
    overwrite: bool = False
    quiet: bool = False
    learn: LearnConfig = field(default_factory=LearnConfig)
    evaluate: EvaluateConfig = field(default_factory=EvaluateConfig)
    mix: MixConfig = field(default_factory=MixConfig)
