# @package _global_
# The paper's decoder when it is told the counts: the baseline of counts_high and counts_low.
trials: 40
trace_trials: 0
decoder:
  tolerance: 0.01
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scenario.snr_db: -35,-20,10
