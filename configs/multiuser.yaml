# Trains the packaged network `multiuser`, which serves every user: the ergodic rate under
# regularised zero forcing, with proportional fairness and power shares. The scenes are those of
# `los`, with more users, stronger direct links, shared pilots, and rays as a tracer gives them.
# street.yaml explains every key. All values are ours.
format_version: 4
base: los

design:
  sinr: ergodic
  precoder: rzf
  objective: proportional
  optimize_power: true

cases:
  users_per_side: [0, 4]
  power_offset_db: [-18, 22]
  pilot_offset_db: [-12, 3]
  blockage_offset_db: [-45, 25]
  rician_offset_db: [-14, 14]
  los_probability: 0.85
  rays_probability: 0.5
  shared_pilots_probability: 0.25
  spread_factor: [0.15, 1.8]
  antennas: [4, 48]
  elements: [36, 1100]

network:
  width: 32
  depth: 11

training:
  steps: 10000
  learning_rate: 0.0012
  validate_every: 500
  validation_cases: 16
  test_cases: 24
