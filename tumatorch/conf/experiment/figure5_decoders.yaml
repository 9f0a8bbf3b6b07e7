# @package _global_
# The level lines of Figure 5: these decoders use no channel knowledge.
trials: 20
trace_trials: 0
scenario:
  snr_db: 10
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      decoder: centralized,distributed
