# Expectation propagation before the joint decision. It is for short blocks.
defaults:
  - joint
  - _self_

name: ep
layer: nn.EPLayer
likelihood: nn.InterpolatedLikelihood
onsager: diagonal
# Most blocks settle in about seven layers, and only the hardest take them all.
iterations: 16
tolerance: 0.2
