# @package _global_
# Counting by the likelihood against counting tagged words, for 1, 2 and 4 users a message.
defaults:
  - override /decoder: payload

trials: 24
trace_trials: 0
decoder:
  fine_samples: 2000
scenario:
  rows: 1
  cols: 2
  payload_bits: 100
  users: 24
  max_multiplicity: 8
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scenario.snr_db: -20,-5
      scenario.tag_bits: 0,12
      scenario.active_messages: 24,12,6
