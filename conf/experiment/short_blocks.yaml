# @package _global_
# TV against the blocklength, for AMP and the layers for short blocks.
trials: 20
trace_trials: 0
scenario:
  messages: 128
  snr_db: 10
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scenario.blocklength: 16,32,64,128,256
      decoder: centralized,joint,ep,vamp
