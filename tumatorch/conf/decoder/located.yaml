# The joint decision on counts from a search of the map's cells, which also places the users.
defaults:
  - joint
  - _self_

name: located
likelihood: nn.SampledLikelihood
fine_samples: null
