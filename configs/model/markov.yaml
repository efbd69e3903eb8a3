# @package _global_
defaults:
  - override /divergence: kl
  - override /stft: magnitude

model:
  name: markov
  rank: 3
  states: 5
  topology: ergodic
  switch_penalty: 0.0
  anneal: 0
