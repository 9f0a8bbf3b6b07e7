# The joint decision from one byte a codeword from each access point.
defaults:
  - joint
  - _self_

name: distributed_joint
group_size: 1
bits: 8
