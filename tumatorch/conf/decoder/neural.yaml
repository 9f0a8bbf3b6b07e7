# The joint decision on a learned likelihood. With no checkpoint, it fits itself first.
defaults:
  - joint
  - _self_

name: neural
fine_samples: null
samples: 32
