# Vector AMP before the joint decision. It suits any codebook's spectrum.
defaults:
  - joint
  - _self_

name: vamp
layer: nn.VAMPLayer
likelihood: nn.InterpolatedLikelihood
onsager: diagonal
iterations: 20
