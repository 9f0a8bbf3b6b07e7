# @package _global_
# 100-bit payloads in the paper's block, against the SNR.
defaults:
  - override /decoder: payload

trials: 24
trace_trials: 0
scenario:
  payload_bits: 100
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scenario.snr_db: -25,-20,-15,-10
