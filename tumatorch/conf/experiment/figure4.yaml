# @package _global_
# TV against SNR, for the two decoders.
trials: 8
trace_trials: 0
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      decoder: centralized,distributed
      scenario.snr_db: -40,-30,-20,-10,0,10
