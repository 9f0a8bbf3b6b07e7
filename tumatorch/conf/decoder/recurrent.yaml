# The joint decision under a prior that remembers the blocks before. Untrained, it is `joint`.
defaults:
  - joint
  - _self_

name: recurrent
recurrent: nn.RecurrentPrior
