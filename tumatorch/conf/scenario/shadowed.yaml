# 3GPP TR 38.901's shadowing for urban micro cells without line of sight.
defaults:
  - as_written
  - _self_

shadowing_db: 7.8
shadowing_distance: 13.0
