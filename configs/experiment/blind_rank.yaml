# @package _global_
# Which rank suits blind separation. For evaluate -m.

evaluate: {measures: [si_sdr]}
hydra:
  sweeper:
    params:
      model.rank: 8,16,32,48
