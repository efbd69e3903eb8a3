# @package _global_
# The NMF rows of Nakano and others' Table 1. For evaluate -m.

stft: {sample_rate: 16000, window_ms: 32, hop_ms: 16}
evaluate: {grouping: oracle, measures: [snr]}
fit: {tol: 1.0e-4}
hydra:
  sweeper:
    params:
      model.rank: 3,6,9,12
      fit.seed: range(10)
