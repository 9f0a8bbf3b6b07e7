# @package _global_
# The paper's decoder against the joint one, with the simulator's margin and without.
trials: 100
trace_trials: 0
scenario:
  snr_db: -30
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scenario: published,as_written
      decoder: centralized,joint
