# Every key is in tfnmf/cli/schema.py, and starts unset. --show-config prints the values in use.
defaults:
  - schema
  - divergence: null
  - stft: null
  - model: null
  - runner: null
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
