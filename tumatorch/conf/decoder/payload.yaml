# Long messages: the layers find pilots, a polar code carries the rest, and `joint` counts.
defaults:
  - joint
  - _self_

name: payload
family: payload
likelihood: nn.InterpolatedLikelihood
onsager: diagonal
tolerance: 0.1
