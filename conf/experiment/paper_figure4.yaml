# @package _global_
# The paper's Figure 4, with a fifth of its trials.
defaults:
  - figure4
  - _self_

trials: 200
