# @package _global_
# Kumar's second experiment: the weight of sparseness. For evaluate -m.

model: {rank: 15}
stft: {window_ms: 40, hop_ms: 20}
fit: {n_iter: 300, tol: 0}
evaluate: {grouping: oracle, measures: [snr]}
hydra:
  sweeper:
    params:
      model.sparseness: 0,0.1,1,10,100
