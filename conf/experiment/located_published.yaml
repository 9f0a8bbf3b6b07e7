# @package _global_
# The search against the joint decoder on a smooth channel, where it has nothing to gain.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      decoder: joint,located

trials: 40
trace_trials: 0
scenario:
  snr_db: -20
