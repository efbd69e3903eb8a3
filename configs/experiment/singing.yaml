# @package _global_
# Virtanen and Klapuri's shifted models, from a random and a harmonic start. For decompose -m.
defaults:
  - override /model: shifted

stft: {sample_rate: 22050, window_ms: 93}
hydra:
  sweeper:
    params:
      model: shifted,shifted_source_filter
      model.harmonic: false,true
