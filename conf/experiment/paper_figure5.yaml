# @package _global_
# AMP-DA in the paper's Figure 5, with its number of trials.
defaults:
  - figure5
  - _self_

trials: 1000
