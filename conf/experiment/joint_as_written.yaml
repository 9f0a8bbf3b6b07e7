# @package _global_
# The joint decoders against the paper's, where there is no cap or margin to be told.
defaults:
  - override /scenario: as_written

trials: 50
trace_trials: 0
decoder:
  tolerance: 0.01
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      decoder: centralized,joint,distributed,distributed_joint
      scenario.snr_db: -30,10
