# @package _global_
defaults:
  - override /divergence: kl
  - override /stft: log

model:
  name: shifted
  rank: 1
  shifts: 144
  harmonic: true
