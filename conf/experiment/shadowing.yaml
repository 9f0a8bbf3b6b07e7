# @package _global_
# TV against SNR under shadowing, on two zones.
defaults:
  - override /scenario: shadowed

trials: 30
trace_trials: 0
scenario:
  rows: 1
  cols: 2
  blocklength: 256
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      decoder: centralized,joint,neural
      scenario.snr_db: -30,-20,-10,0
