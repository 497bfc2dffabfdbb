# Trains the size-free network on a wide range of physical scenarios: any size, links with and
# without lines of sight, and surfaces from far weaker than the direct links to far stronger.
# street.yaml explains every key. All values are ours.
format_version: 4
base: indoor

bs:
  rows: 1

surface:
  rows: 16
  columns: 16

bs_ris:
  rician_db: 7
  spread_deg: [30, 10]
  arrival_spread_deg: [35, 15]

ris_user:
  rician_db: 6
  spread_deg: [35, 15]

direct:
  blockage_db: 28
  rician_db: 3
  spread_deg: [30, 10]

cases:
  users_per_side: [0, 3]
  regions_m:
    - [[0, 9], [0.5, 4.5], [0.5, 2]]
    - [[0, 9], [7.5, 12], [0.5, 2]]
  power_offset_db: [-20, 15]
  blockage_offset_db: [-20, 30]
  rician_offset_db: [-14, 14]
  los_probability: 0.85
  spread_factor: [0.3, 1.5]
  antennas: [6, 32]
  elements: [36, 1100]

design:
  sinr: exact

training:
  steps: 15000
  batch_size: 16
  learning_rate: 0.001
  validate_every: 1000
  validation_cases: 15
  test_cases: 15
