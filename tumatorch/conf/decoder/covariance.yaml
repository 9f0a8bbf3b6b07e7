# Each access point's maximum-likelihood powers, and the joint decision from those.
defaults:
  - ep
  - _self_

name: covariance
layer: nn.CovarianceLayer
iterations: 30
tolerance: null
