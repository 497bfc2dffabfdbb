# The cases of `exact`, where each user has its own correlation at the surface, around its direction.
format_version: 4
base: exact

surface:
  height_m: 5

users:
  surface_spread_deg: 10

network:
  width: 192
  depth: 2

training:
  steps: 21000
  batch_size: 24
  learning_rate: 0.0015
  validate_every: 1000
  validation_cases: 24
