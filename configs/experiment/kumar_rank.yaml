# @package _global_
# Kumar's first experiment: the rank, without penalties. For evaluate -m.

stft: {window_ms: 40, hop_ms: 20}
fit: {n_iter: 300, tol: 0}
evaluate: {grouping: oracle, measures: [snr]}
hydra:
  sweeper:
    params:
      divergence: frobenius,kl
      model.rank: 6,10,15,20,30,40
