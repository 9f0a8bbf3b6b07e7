# @package _global_
# The search of the map against the joint decoder, when both are told the true shadowing.
defaults:
  - override /scenario: shadowed

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      decoder: joint,located

trials: 40
trace_trials: 0
scenario:
  snr_db: -10
decoder:
  use_map: true
