# @package _global_
# The neural decoder where the users of one message stand together.
# It imports the traffic from examples/, so run it in the folder that holds that.
defaults:
  - override /scenario: as_written

trials: 50
trace_trials: 0
scenario:
  messages: 64
  blocklength: 1000
  snr_db: 10
  traffic:
    _target_: examples.localisation.traffic.traffic
    _partial_: true
    bits: 6
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      decoder: joint,neural
