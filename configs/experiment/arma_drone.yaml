# @package _global_
# Hennequin, Badeau and David's didgeridoo: one moving resonance. For decompose -m.
# With no filter (order 0), the ARMA model is plain NMF.
defaults:
  - override /model: arma

stft: {sample_rate: 11025, n_fft: 1024, hop: 256}
fit: {n_iter: 200, restarts: 2, tol: 1.0e-4}
hydra:
  sweeper:
    params:
      model.rank: 1,2,3,5
      model.ar_order: 0,3
