# @package _global_
# TV against the delay spread on an OFDM slot.
defaults:
  - override /scenario: nr_slot
  - override /decoder: joint

trials: 20
seed: 1
trace_trials: 0
scenario:
  snr_db: -20
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      decoder.tile: auto,none
      scenario.delay_spread_ns: 0,100,300,500
