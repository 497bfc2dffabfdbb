# The cases of `exact`, with each user in its own direction as the surface sees it.
format_version: 1
base: exact

surface:
  height_m: 5

users:
  surface_spread_deg: 10

network:
  width: 192
  depth: 2

training:
  steps: 15000
  batch_size: 32
  learning_rate: 0.002
  validate_every: 1000
  test_cases: 96
