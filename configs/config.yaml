# Every key starts unset (see tfnmf/cli/schema.py). --show-config prints the values in use.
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
