# Generalised AMP before the joint decision. It is for coarse converters, or a sensor of your own.
defaults:
  - joint
  - _self_

name: gamp
layer: nn.GAMPLayer
