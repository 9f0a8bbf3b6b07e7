# @package _global_
# Three users a zone on a short block, whose number the decoders must estimate.
trials: 20
trace_trials: 0
scenario:
  users: 3
  active_messages: 2
  messages: 64
  blocklength: 50
  snr_db: -20
decoder:
  counts: estimated
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      decoder: centralized,joint
