# @package _global_
# What a reach costs in accuracy, on 25 zones with 96 access points.
defaults:
  - override /decoder: joint

trials: 20
trace_trials: 0
scenario:
  rows: 5
  cols: 5
  snr_db: -20
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      decoder.reach: 20,40,96
