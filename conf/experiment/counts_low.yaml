# @package _global_
# The counts are estimated, from a first guess that is about four times too low.
defaults:
  - counts_known
  - _self_

decoder:
  counts: estimated
  initial_users: 5
  initial_active_messages: 3
