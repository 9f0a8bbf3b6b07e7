# @package _global_
# TV against the power of a tone that the decoder is not told of, with and without its removal.
defaults:
  - override /decoder: joint
trials: 20
trace_trials: 0
scenario:
  rows: 2
  cols: 2
  blocklength: 256
  messages: 128
  snr_db: -20
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      decoder.front_end: auto,none
      scenario.interferer_db: 0,10,20,30,40
