"""How close estimates come to their references, in dB, and grouping by the references."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tfnmf.engine.inputs import as_tensor
from tfnmf.errors import InputError

LIMIT_DB = 100.0
"""Scores lie within ± this, so that a perfect or a silent estimate leaves means finite."""

BSS_TAPS = 512


def _real(name: str, value: Any) -> Tensor:
    tensor = as_tensor(name, value)
    if tensor.is_complex():
        raise InputError(f"{name} is complex; score its magnitude or its audio")
    if not tensor.isfinite().all():
        raise InputError(f"{name} holds NaN or infinity")
    return tensor


def _pair(reference: Any, estimate: Any, axes: int = 1) -> tuple[Tensor, Tensor]:
    """In float64. The last `axes` axes must be equal, and the others must broadcast."""
    target, guess = _real("the reference", reference), _real("the estimate", estimate)
    try:
        torch.broadcast_shapes(target.shape[:-axes], guess.shape[:-axes])
        matched = target.ndim >= axes and target.shape[-axes:] == guess.shape[-axes:]
    except RuntimeError:
        matched = False
    if not matched:
        raise InputError(
            f"the reference is {list(target.shape)} but the estimate {list(guess.shape)}"
        )
    return target.double(), guess.to(target.device).double()


def _energy(reference: Tensor, axes: tuple[int, ...]) -> Tensor:
    energy = reference.square().sum(axes)
    if (energy == 0).any():
        raise InputError("a reference is silent, so nothing can be scored against it")
    return energy


def decibels(signal: Tensor, error: Tensor) -> Tensor:
    ratio = (signal / error).where(signal != 0, 0)
    return (10 * ratio.log10()).clamp(-LIMIT_DB, LIMIT_DB)


def spectrogram_snr(reference: Any, estimate: Any) -> Tensor:
    """10·log10(Σ Y² / Σ (Y − Ŷ)²) of magnitude spectrograms [..., F, T] → [...]."""
    target, guess = _pair(reference, estimate, 2)
    return decibels(_energy(target, (-2, -1)), (target - guess).square().sum((-2, -1)))


def si_sdr(reference: Any, estimate: Any) -> Tensor:
    """Scale-invariant SDR of signals [..., samples] → [...].

    10·log10(‖α·s‖² / ‖α·s − ŝ‖²) with α = ⟨ŝ, s⟩ / ‖s‖². Means are not removed.
    """
    target, guess = _pair(reference, estimate)
    scaled = target * ((target * guess).sum(-1) / _energy(target, (-1,)))[..., None]
    return decibels(scaled.square().sum(-1), (scaled - guess).square().sum(-1))


def bss_eval(references: Any, estimates: Any) -> tuple[Tensor, Tensor, Tensor]:
    """BSS Eval v3's SDR, SIR and SAR, each [sources], of signals [sources, samples] in order."""
    import fast_bss_eval

    targets, guesses = (x.cpu() for x in _pair(references, estimates))
    if targets.ndim != 2 or targets.shape != guesses.shape:
        raise InputError(
            f"expected two of [sources, samples], got {list(targets.shape)} "
            f"and {list(guesses.shape)}"
        )
    if targets.shape[1] <= BSS_TAPS * len(targets):
        raise InputError(
            f"BSS Eval needs more than {BSS_TAPS} samples for each source, got {targets.shape[1]}"
        )
    targets = targets / _energy(targets, (-1,)).sqrt()[:, None]
    silent = ~guesses.any(-1)
    guesses = torch.nn.functional.normalize(guesses.where(~silent[:, None], targets), eps=1e-300)
    # Tensors, because the library's NumPy path fails under NumPy 2. The diagonal load keeps
    # pure tones, whose shifted copies are linearly dependent, solvable.
    scores = fast_bss_eval.bss_eval_sources(
        targets, guesses, BSS_TAPS, compute_permutation=False, clamp_db=LIMIT_DB, load_diag=1e-10
    )
    sdr, sir, sar = (score.where(~silent, -LIMIT_DB) for score in scores)
    return sdr, sir, sar


def museval_metrics() -> Any:
    try:
        from museval import metrics
    except (ImportError, RuntimeError) as error:  # Importing it looks for the ffmpeg program.
        raise InputError(
            f"the measure museval needs `pip install 'tfnmf[museval]'` and ffmpeg ({error})"
        ) from None
    return metrics


def bss_eval_v4(references: Tensor, estimates: Tensor, sample_rate: int) -> Tensor:
    """museval's SDR, ISR, SIR and SAR [4, sources], of [sources, channels, samples] in order.

    Each is the median over the seconds in which every source sounds, or NaN if there are none.
    """
    targets, guesses = (x.cpu().mT.numpy() for x in _pair(references, estimates, 3))
    if not (targets.sum(2).any(1) & guesses.sum(2).any(1)).all():  # museval's test of silence
        return torch.full((4, len(targets)), torch.nan, dtype=torch.float64, device="cpu")
    score = partial(museval_metrics().bss_eval, window=sample_rate, hop=sample_rate)
    try:
        found = score(targets, guesses)
    except AttributeError:
        # Equal channels make its equations singular, and its way out of that fails under NumPy 2.
        noise = np.random.default_rng(0).normal(0, 1e-6 * targets.std(), targets.shape)
        found = score(targets + noise * (targets != 0), guesses)
    scores = torch.from_numpy(np.stack(found[:4]))
    return scores.clamp(-LIMIT_DB, LIMIT_DB).nanquantile(0.5, -1)


def oracle_snr(components: Any, references: Any) -> Tensor:
    """The papers' score [K], of components [R, F, T] against references [K, F, T].

    Each component goes to the reference with which its SNR is highest, and each reference is
    scored against the sum of those it got. This looks at the true sources: it is an oracle's.
    """
    parts, true = as_tensor("components", components), as_tensor("references", references)
    if parts.ndim != 3 or true.ndim != 3:
        raise InputError(
            f"expected [R, F, T] and [K, F, T], got {list(parts.shape)} and {list(true.shape)}"
        )
    sums = parts.new_zeros(true.shape)
    for part in parts:
        sums[spectrogram_snr(true, part).argmax()] += part
    return spectrogram_snr(true, sums)


def best_order(references: Tensor, estimates: Tensor) -> list[int]:
    """Which of the estimates [K, samples] goes with each reference, for the best mean SI-SDR."""
    from scipy.optimize import linear_sum_assignment

    table = torch.stack([si_sdr(reference, estimates) for reference in references])
    return linear_sum_assignment(table.cpu().numpy(), maximize=True)[1].tolist()
