# @package _global_
# The neural decoder where the atoms are right, so that it has nothing to gain.
trials: 50
trace_trials: 0
decoder:
  fit_steps: 400
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      decoder: joint,neural
