# @package _global_
defaults:
  - override /divergence: kl
  - override /stft: magnitude

model:
  name: convolutive
  rank: 8
  frames: 8
