# @package _global_
# The decoders that take the path loss to be smooth, under shadowing.
defaults:
  - override /scenario: shadowed

trials: 100
trace_trials: 0
scenario:
  snr_db: -10
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      decoder: centralized,joint
