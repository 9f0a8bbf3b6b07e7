# @package _global_
# Scores a learned prior where users cluster, on a seed that no training sees.
# Add checkpoint=null,FILE with -m; `python scripts/results.py priors` trains each FILE.
defaults:
  - override /scenario: hotspots

trials: 50
trace_trials: 0
seed: 2
scenario:
  snr_db: -35
decoder:
  tolerance: 0.01
