"""Synthetic talkers, as several microphones hear them. Images are [sources, channels, samples]."""

import numpy as np
import torch

from tfnmf.evaluation.measures import best_order, si_sdr

RATE = 8000


def talkers(count, seconds=3.0, seed=0, rate=RATE):
    """Syllables of breathy, gliding tones at pitches that all share, [count, samples]."""
    random, length = np.random.default_rng(seed), rate // 5
    time, dry = np.arange(length) / rate, np.zeros((count, round(seconds * rate) + length))
    for row in dry:
        for first in random.integers(0, len(row) - length, round(4 * seconds)):
            phase = 2 * np.pi * random.uniform(110, 240) * time * (1 + random.normal(0, 0.3) * time)
            voiced = sum(np.sin(k * phase) / k**0.5 for k in range(1, 15))
            row[first : first + length] += np.hanning(length) * random.normal(voiced, 0.2)
    return 0.05 * torch.from_numpy(dry[:, :-length]).float()


def heard(dry, gains, delays=0.0, echo=0.0):
    """With gains and delays in samples [sources, channels], and echoes at `echo` of the level."""
    gains, size = torch.as_tensor(gains), 2 * dry.shape[-1]
    turns = torch.fft.rfftfreq(size) * torch.as_tensor(delays).expand_as(gains)[..., None]
    tails = torch.randn(*gains.shape, 400, generator=torch.Generator().manual_seed(0))
    tails = torch.nn.functional.normalize(tails * torch.linspace(0, -4, 400).exp(), dim=-1)
    paths = gains[..., None] * (torch.exp(-2j * np.pi * turns) + echo * torch.fft.rfft(tails, size))
    return torch.fft.irfft(torch.fft.rfft(dry, size)[:, None] * paths)[..., : dry.shape[-1]]


def in_room(sources=2, channels=2, echo=0.3, **options):
    """Before a line of microphones. Source n is delayed by `steps(sources)[n]` at each next one."""
    delays = steps(sources)[:, None] * torch.arange(channels)
    return heard(talkers(sources, **options), torch.ones(sources, channels), delays, echo)


def steps(sources):
    return torch.linspace(-2.3, 1.6, sources)


def panned(degrees, **options):
    angles = torch.tensor(degrees).deg2rad()
    return heard(talkers(len(degrees), **options), torch.stack([angles.cos(), angles.sin()], 1))


def worst_sdr(images, stems):
    """Of the sources, over all their channels."""
    true, found = images.flatten(1), stems.flatten(1)
    return float(si_sdr(true, found[best_order(true, found)]).min())
