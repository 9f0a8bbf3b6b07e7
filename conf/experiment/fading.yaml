# @package _global_
# TV under three kinds of fading, with shadowing, on two zones.
defaults:
  - override /scenario: shadowed

trials: 30
trace_trials: 0
scenario:
  rows: 1
  cols: 2
  blocklength: 256
  snr_db: -10
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      decoder: joint,neural
      scenario.channel: rayleigh,rician,local_scattering
