# @package _global_
# Which divergence suits blind separation. For evaluate -m.

evaluate: {measures: [si_sdr]}
hydra:
  sweeper:
    params:
      divergence.beta: 0,0.5,1,1.5,2
