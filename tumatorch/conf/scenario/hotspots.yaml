# Clustered users and popular messages, where the paper's uniform prior is wrong.
defaults:
  - as_written
  - _self_

spots: 3
zipf: 1.2
