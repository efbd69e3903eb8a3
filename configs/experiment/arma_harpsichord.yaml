# @package _global_
# Hennequin, Badeau and David's harpsichord: two decaying notes. For decompose -m.
# With no filter (order 0), the ARMA model is plain NMF.
defaults:
  - override /model: arma

model:
  ma_order: ${model.ar_order}
stft: {sample_rate: 44100, n_fft: 2048, hop: 512}
fit: {n_iter: 200, tol: 1.0e-4}
hydra:
  sweeper:
    params:
      model.rank: 2,4,6
      model.ar_order: 0,1
