# @package _global_
# Scores a learned prior on the paper's scenario, on a seed that no training sees.
# Add checkpoint=null,FILE with -m; `python scripts/results.py priors` trains each FILE.
trials: 50
trace_trials: 0
seed: 2
decoder:
  tolerance: 0.01
