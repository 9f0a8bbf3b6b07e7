# @package _global_
# The neural decoder after 200 unlabelled blocks.
# Give it the checkpoint= that `python scripts/results.py shadowed` trains.
defaults:
  - override /scenario: shadowed

trials: 100
trace_trials: 0
scenario:
  snr_db: -10
