# @package _global_
# The Markov rows of Nakano and others' Table 1. For evaluate -m.
defaults:
  - override /model: markov

model: {rank: 3, topology: ergodic}
stft: {sample_rate: 16000, window_ms: 32, hop_ms: 16}
evaluate: {grouping: oracle, measures: [snr]}
fit: {tol: 1.0e-4}
hydra:
  sweeper:
    params:
      model.states: 4,5
      fit.seed: range(10)
