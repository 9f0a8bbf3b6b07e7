# @package _global_
# The paper's Figure 3. Each point stops at a standard error of 3 %, which took 20 to 75 trials.
defaults:
  - figure3
  - _self_

relative_error: 0.03
trials: 1000
