# @package _global_
# TV against the converters' bits, with and without the remedies.
# GAMP takes the levels as they are, so its two lines coincide.
trials: 24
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
      decoder: joint,gamp
      decoder.front_end: auto,none
      scenario.adc_bits: 1,2,3,4
