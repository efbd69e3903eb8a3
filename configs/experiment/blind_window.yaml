# @package _global_
# Which frame length suits blind separation. For evaluate -m.

evaluate: {measures: [si_sdr]}
hydra:
  sweeper:
    params:
      stft.window_ms: 32,64,128,192,256
