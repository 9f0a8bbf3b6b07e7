# @package _global_
# TV against the users' carrier error on an OFDM slot.
defaults:
  - override /scenario: nr_slot
  - override /decoder: joint

trials: 30
seed: 1
trace_trials: 0
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      decoder.tile: auto,none
      scenario.snr_db: -20,0
      scenario.carrier_error_hz: 0,350,700,1400
