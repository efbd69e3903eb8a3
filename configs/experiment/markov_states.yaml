# @package _global_
# Nakano and others' states of a single note. One state is plain NMF. For decompose -m.
defaults:
  - override /model: markov

model: {rank: 1}
stft: {sample_rate: 16000, window_ms: 32, hop_ms: 16}
fit: {tol: 1.0e-4}
hydra:
  sweeper:
    params:
      model.states: 1,5
      model.topology: left_to_right,ergodic
