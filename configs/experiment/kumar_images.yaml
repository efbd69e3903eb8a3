# @package _global_
# Kumar's parts of images. There is no audio in it, so scripts/papers reads this itself.
defaults:
  - override /divergence: frobenius

model: {rank: 16}
fit: {n_iter: 500, tol: 1.0e-4}
