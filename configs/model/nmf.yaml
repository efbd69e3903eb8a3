# @package _global_
defaults:
  - override /divergence: kl
  - override /stft: magnitude

model:
  name: nmf
  rank: 8
  continuity: 0.0
  sparseness: 0.0
