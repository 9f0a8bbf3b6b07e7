# Each access point's maximum-likelihood powers, and the joint decision from those.
defaults:
  - ep
  - _self_

name: covariance
layer: nn.CovarianceLayer
# It stops once it has converged, which takes 20 to 40 steps.
iterations: 100
tolerance: 0.05
