# @package _global_
defaults:
  - override /divergence: kl
  - override /stft: log

model:
  name: shifted_source_filter
  excitations: 1
  filters: 3
  shifts: 144
  harmonic: true
  filter_bands: 24
  split: filter
