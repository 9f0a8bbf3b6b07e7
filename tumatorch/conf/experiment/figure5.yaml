# @package _global_
# AMP-DA against the phase error, from pi/12 to pi/3.
trials: 20
trace_trials: 0
scenario:
  snr_db: 10
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      decoder: amp_da
      decoder.rounding: round,truncate
      scenario.phase_max: 0.261799,0.327249,0.392699,0.523599,0.785398,1.047198
