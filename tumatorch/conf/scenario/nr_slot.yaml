# One 5G slot of 72 subcarriers by 14 symbols, in a street, from users who are nearly in step.
defaults:
  - published
  - _self_

blocklength: 1008
subcarriers: 72
delay_spread_ns: 100.0
timing_error_ns: 260.0
carrier_error_hz: 100.0
