"""pyroomacoustics' methods, from a mixture [channels, samples] to the first channel's stems."""

import numpy as np
import pyroomacoustics as pra
import torch

_N_FFT, _HOP = 2048, 512
_ITERATIONS = 100


def _analysed(mixture: np.ndarray) -> np.ndarray:
    """[frames, bins, channels]. It also seeds the global generator, which the peers start from."""
    np.random.seed(0)
    window = torch.hann_window(_N_FFT, dtype=torch.float64)
    spectra = torch.stft(
        torch.from_numpy(mixture), _N_FFT, _HOP, window=window, return_complex=True
    )
    return spectra.permute(2, 1, 0).contiguous().numpy()


def _audio(spectra: np.ndarray, samples: int) -> np.ndarray:
    window = torch.hann_window(_N_FFT, dtype=torch.float64)
    return torch.istft(
        torch.from_numpy(spectra.T), _N_FFT, _HOP, window=window, length=samples
    ).numpy()


def fastmnmf2(mixture: np.ndarray, sources: int) -> np.ndarray:
    found = pra.bss.fastmnmf2(_analysed(mixture), sources, _ITERATIONS, n_components=8)
    return _audio(found, mixture.shape[1])


def ilrma(mixture: np.ndarray, sources: int) -> np.ndarray | None:
    """It takes one microphone for each source: the first, and others spread over the array."""
    if sources > len(mixture):
        return None
    chosen = np.linspace(0, len(mixture) - 1, sources).round().astype(int)
    found = pra.bss.ilrma(_analysed(mixture[chosen]), n_iter=_ITERATIONS, proj_back=True)
    return _audio(found, mixture.shape[1])
