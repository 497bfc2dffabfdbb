# PGAM's convergence from each start, and with each choice of its variables.
format_version: 4
base: paper

sweep:
  starts: 5                                 # stated
