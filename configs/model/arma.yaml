# @package _global_
defaults:
  - override /divergence: half
  - override /stft: power

model:
  name: arma
  rank: 4
  ar_order: 3
  ma_order: 0

fit:
  n_iter: 100  # A step costs many of NMF's.
