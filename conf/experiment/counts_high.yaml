# @package _global_
# The counts are estimated, from a first guess that is four times too high.
defaults:
  - counts_known
  - _self_

decoder:
  counts: estimated
  initial_users: 80
  initial_active_messages: 52
