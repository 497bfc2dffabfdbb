# Known channels: each case is one coherence block of a small `street`, whose G, q and d the base
# station knows. The design is for the sum SE under the optimal linear precoder, with optimised
# power. street.yaml explains every key.
format_version: 4
base: street

bs:
  antennas: 8

surface:
  rows: 8
  columns: 8

link:
  known_channels: true

design:
  sinr: ergodic
  precoder: mmse
  perfect_csi: true
  optimize_power: true
