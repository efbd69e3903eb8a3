# @package _global_
defaults:
  - override /divergence: kl
  - override /stft: magnitude

model:
  name: source_filter
  excitations: 8
  filters: 2
  harmonic: true
  filter_bands: 24
  split: filter
