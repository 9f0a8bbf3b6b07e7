# @package _global_
# The level lines of the paper's Figure 5, with a fifth of its trials.
defaults:
  - figure5_decoders
  - _self_

trials: 200
