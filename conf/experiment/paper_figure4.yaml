# @package _global_
# The paper's Figure 4, with its number of trials.
defaults:
  - figure4
  - _self_

trials: 1000
