# @package _global_
# The shifted source-filter model with one pitch at a time, from both starts. For decompose -m.
defaults:
  - override /model: shifted_source_filter

model: {monophonic: true}
stft: {sample_rate: 22050, window_ms: 93}
fit: {tol: 1.0e-4}
hydra:
  sweeper:
    params:
      model.harmonic: false,true
