# An office at 28 GHz. A surface in a glass partition serves desks on both of its sides, where
# people and furniture block the direct links. street.yaml explains every key.
# "38.901" is 3GPP TR 38.901, indoor office; "ours" is a choice made for this example.
format_version: 4
base: street

bs:
  antennas: 16                    # ours
  rows: 4                         # ours
  position_m: [0, 0, 3]           # height: 38.901, Table 7.2-2
  facing_deg: [45, -10]           # ours

surface:
  rows: 24                        # ours: 13 cm square
  columns: 24
  position_m: [4, 6, 2]           # ours
  facing_deg: [-90, 0]

link:
  carrier_ghz: 28                 # ours
  bandwidth_hz: 100000000         # ours
  downlink_power_dbm: 24          # ours
  pilot_power_dbm: 23             # ours, as for a handset
  noise_figure_db: 9              # ours

bs_ris:
  path_loss: indoor_los           # 38.901, Table 7.4.1-1, as are the other two
  rician_db: 7                    # 38.901, Table 7.5-6
  spread_deg: [40, 5]             # ours, as are all spreads
  arrival_spread_deg: [30, 10]

ris_user:
  path_loss: indoor_los
  rician_db: 7                    # 38.901, Table 7.5-6
  spread_deg: [40, 5]

direct:
  path_loss: indoor_nlos
  blockage_db: 25                 # ours: a body or a cabinet in the way
  spread_deg: [40, 10]

cases:
  regions_m:                      # ours; height: 38.901, Table 7.2-2
    - [[2, 9], [1, 4], 1]
    - [[0, 8], [8, 12], 1]
