# @package _global_
# Plain NMF on the spectrogram of the experiment singing. For decompose -m.

stft: {sample_rate: 22050, window_ms: 93, bins_per_octave: 36}
fit: {tol: 1.0e-4}
hydra:
  sweeper:
    params:
      model.rank: 4,16
