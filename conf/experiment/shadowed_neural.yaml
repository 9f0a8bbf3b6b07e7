# @package _global_
# The neural decoder under shadowing, told only its statistics.
defaults:
  - override /scenario: shadowed
  - override /decoder: neural

trials: 100
trace_trials: 0
scenario:
  snr_db: -10
