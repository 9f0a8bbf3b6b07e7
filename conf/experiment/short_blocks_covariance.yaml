# @package _global_
# The covariance baseline on the blocks of short_blocks. At N = 256 a trial takes many seconds.
defaults:
  - short_blocks
  - _self_

hydra:
  sweeper:
    params:
      scenario.blocklength: 16,32,64,128
      decoder: covariance
