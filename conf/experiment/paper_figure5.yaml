# @package _global_
# AMP-DA in the paper's Figure 5, with a fifth of its trials.
defaults:
  - figure5
  - _self_

trials: 200
