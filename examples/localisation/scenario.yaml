# Sensors report targets as one of 64 cells. Run it in the folder that holds examples/.
defaults:
  - as_written

messages: 64
blocklength: 1000
snr_db: 10
traffic:
  _target_: examples.localisation.traffic.traffic
  _partial_: true
  bits: 6
