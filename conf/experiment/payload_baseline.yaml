# @package _global_
# The paper's decoder with its 8 bits, at the same SNRs and for the same users.
trials: 24
trace_trials: 0
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scenario.snr_db: -25,-20,-15,-10
