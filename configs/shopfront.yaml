# The scene `street`, designed as it would be deployed: for the ergodic rate under regularised zero
# forcing, with proportional fairness and optimised power. street.yaml explains every key.
format_version: 4
base: street

design:
  sinr: ergodic
  precoder: rzf
  objective: proportional
  optimize_power: true
