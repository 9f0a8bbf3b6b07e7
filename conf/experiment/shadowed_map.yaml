# @package _global_
# The joint decoder under shadowing, when it is told the true map of the gains.
defaults:
  - override /scenario: shadowed
  - override /decoder: joint

trials: 100
trace_trials: 0
scenario:
  snr_db: -10
decoder:
  use_map: true
