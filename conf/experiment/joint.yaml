# @package _global_
# TV against SNR for the joint decoders, on the scenario of the paper's Figure 4.
trials: 100
trace_trials: 0
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      decoder: joint,distributed_joint
      scenario.snr_db: -40,-30,-20,-10,10
