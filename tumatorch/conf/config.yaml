# Keys and their defaults are typed in tumatorch/cli/schema.py.
defaults:
  - schema
  - _self_
  - scenario: published
  - decoder: centralized
  - trainer: default
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  # Each run records its own config in run.json, after checking that the folder is its own.
  output_subdir: null
  job:
    name: tumatorch
    chdir: false
