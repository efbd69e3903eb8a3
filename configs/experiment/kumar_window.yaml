# @package _global_
# Kumar's third experiment: the window and its length. For evaluate -m.

model: {rank: 15}
stft: {attenuation: 43}  # Chebyshev's side lobes are then as high as Hamming's.
fit: {n_iter: 150, tol: 1.0e-4}
evaluate: {grouping: oracle, measures: [snr, si_sdr]}
hydra:
  sweeper:
    params:
      stft.window: hann,hamming,blackmanharris,chebyshev
      stft.window_ms: 20,40,64,96,128,192
