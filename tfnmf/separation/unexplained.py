"""Whether a recording holds a player that its score lacks.

Free components are fitted beside the notes. They take something of any real recording: a pedalled
piano's ringing, a singer's glides, a guitar's knocks. So a player counts as missing only if they
hold new, lasting tones beyond the notes' own recent partials, or a large share of all the sound.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from tfnmf.audio import STFT
from tfnmf.music.features import ANALYSIS, STEP, Array
from tfnmf.separation.note_fit import fit_notes
from tfnmf.separation.voices import Voice

_STRIDE = 2  # of the frames of `ANALYSIS`
# Bins, at 86 and 1500 Hz. Below lies rumble. Above, a new tone may be a bright note's own partial.
_LOWEST, _HIGHEST_TONE = 8, 140
_RINGING = 2.0  # dB a second, the slowest that a note's partial is expected to fade
_NEW, _LASTING = 8, 4  # frames before which a tone was not there, and for which it then stays
_ANY_SOUND, _NEW_TONES = 10**-1.3, 10**-3.35  # shares of the recording's energy


def _scored_fundamentals(voices: Sequence[Voice], stft: STFT, frames: int, tuning: float) -> Array:
    """[T, F]. A free component may take a pure tone there, which is still the note's own."""
    hz, seconds = stft.frequencies().numpy(), np.arange(frames) * _STRIDE * STEP
    scored = np.zeros((frames, len(hz)), dtype=bool)
    for voice in (voice for voice in voices if not voice.drum):
        # Within the window's main lobe of two bins.
        bins = np.abs(hz - voice.notes[0].hz * 2 ** (tuning / 12)) <= 2 * hz[1]
        for note in voice.notes:
            scored[slice(*seconds.searchsorted([note.start, note.end])), bins] = True
    return scored


def lacks_a_player(voices: Sequence[Voice], magnitudes: Array, tuning: float, free: int) -> bool:
    """magnitudes: the recording's spectrogram [T, F] by `ANALYSIS`. free: components to try."""
    from scipy.ndimage import maximum_filter, median_filter, minimum_filter1d

    V, stft = magnitudes[::_STRIDE], replace(ANALYSIS, hop=_STRIDE * ANALYSIS.hop)
    W, H = fit_notes(voices, torch.from_numpy(V).T, stft, tuning, free, head_start=1)
    rest = V * (W[:, -free:] @ H[-free:] / (W @ H + 1e-30)).T.numpy()

    ringing = maximum_filter(V - rest, (5, 3))
    fading = 10 ** (-_RINGING * _STRIDE * STEP / 20)
    for frame in range(1, len(ringing)):
        np.maximum(ringing[frame], fading * ringing[frame - 1], out=ringing[frame])
    excess = (rest - 1.5 * ringing).clip(0)
    excess[_scored_fundamentals(voices, stft, len(V), tuning)] = 0
    earlier = maximum_filter(np.pad(V, ((_NEW, 0), (0, 0)))[:-_NEW], (5, 3))
    tones = minimum_filter1d(np.minimum(excess, (V - earlier).clip(0)), _LASTING, axis=0)
    noise = median_filter(rest.ravel(), 15).reshape(rest.shape)  # along frequency, as of drums
    sound = np.square(np.maximum(excess, noise)[:, _LOWEST:]).sum()
    new_tones, energy = np.square(tones[:, _LOWEST:_HIGHEST_TONE]).sum(), np.square(V).sum()
    return bool(sound > _ANY_SOUND * energy or new_tones > _NEW_TONES * energy)
