# @package _global_
# TV against the SNR on an OFDM slot, in tiles and taken as flat.
defaults:
  - override /scenario: nr_slot
  - override /decoder: joint

trials: 100
seed: 1
trace_trials: 0
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      decoder.tile: auto,none
      scenario.snr_db: -30,-20,-10,0
