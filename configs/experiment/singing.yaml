# @package _global_
# Virtanen and Klapuri's shifted models, from a random and a harmonic start. For decompose -m.
defaults:
  - override /model: shifted

stft: {sample_rate: 22050, window_ms: 93}
fit: {tol: 1.0e-4}
hydra:
  sweeper:
    params:
      model: shifted,shifted_source_filter
      model.harmonic: false,true
