# The joint decision on a learned likelihood. With no checkpoint, it fits itself first.
defaults:
  - joint
  - _self_

name: neural
likelihood: nn.NeuralLikelihood
fine_samples: null
samples: 32
