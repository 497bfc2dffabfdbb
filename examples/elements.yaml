# 3.5 GHz, a base station 10 m high with a planar array, and users dropped at random.
base: street
link:
  carrier_ghz: 3.5
bs:
  position_m: [0, 0, 10]
  antennas: 32
  rows: 4
users:
  transmit: 2
  reflect: 2
cases:
  regions_m:  # boxes [x, y, z]
    - [[22, 42], [14, 22], 1.5]
    - [[22, 42], [38, 46], 1.5]
