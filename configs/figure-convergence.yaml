# PGAM's climb from each start, and the choice of its variables.
format_version: 1
base: paper

sweep:
  starts: 5                                 # stated
