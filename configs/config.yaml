# Every key, with its type and default, is in tfnmf/cli/schema.py.
defaults:
  - schema
  - divergence: kl
  - stft: magnitude
  - model: nmf
  - runner: local
  - _self_
  - experiment: null
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

# Hydra writes nothing of its own.
hydra:
  output_subdir: null
  job:
    chdir: false
  sweep:
    subdir: .
