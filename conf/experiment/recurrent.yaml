# @package _global_
# Scores a recurrent prior. `python scripts/results.py recurrent` trains one for each persistence.
trials: 60
trace_trials: 0
seed: 2
scenario:
  snr_db: -37
