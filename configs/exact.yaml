# The paper's scenario, with designs made for the exact rate in place of the paper's approximation.
format_version: 4
base: paper

design:
  sinr: exact

network:
  width: 128
  depth: 2

training:
  steps: 3000
  batch_size: 48
  learning_rate: 0.002
  validation_cases: 48
  test_cases: 96
