# @package _global_
# TV against the number of messages, for three blocklengths.
trials: 3
trace_trials: 0
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scenario.messages: 16,64,256,1024,4096
      scenario.blocklength: 512,1024,2048
