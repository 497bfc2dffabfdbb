# Estimation error and sum SE against pilot power.
format_version: 4
base: paper

sweep:
  pilot_power_dbm: [-100, -90, -80, -70, -60, -50, -40, -20, 0, 20]
