# A street at 3.5 GHz. A surface on a shop front serves users who are shadowed from the base
# station, on the pavement in front of it and in the shop behind it.
#
# This file is the reference for physical scenarios: every key, with its default. The sections
# network and training have the keys of paper.yaml.
# "38.901" is 3GPP TR 38.901, urban microcell street canyon; "ours" is a choice made for this example.
format_version: 4
scenario: physical

bs:
  antennas: 16                    # ours
  rows: 2                         # 1 is a linear array; ours
  spacing_wavelengths: 0.5        # ours
  position_m: [0, 0, 10]          # height: 38.901, Table 7.2-1
  facing_deg: [20, 0]             # the normal's azimuth from x towards y, and its elevation; ours
  gain_dbi: 0                     # of each antenna, the same in every direction

surface:
  rows: 16                        # ours: 0.7 m square. `elements: 256` says the same as both keys.
  columns: 16
  spacing_wavelengths: 0.5        # ours
  element_area_m2: null           # null is the spacing squared
  position_m: [30, 30, 4]         # ours
  facing_deg: [-90, 0]            # the front, as seen from which columns count to the right

users:
  transmit: 2                     # dropped in cases.regions_m; ours
  reflect: 2
  positions_m: null               # or [[x, y, z], ...], which then fixes the users of every case
  gain_dbi: 0                     # of each user's antenna

link:
  carrier_ghz: 3.5                # ours
  bandwidth_hz: 20000000          # ours
  downlink_power_dbm: 30          # in total; ours
  pilot_power_dbm: 23             # each user; ours, as for a handset
  uplink_power_dbm: null          # each user's maximum; null is the pilot power
  noise_density_dbm_per_hz: -174  # thermal noise at 290 K
  noise_figure_db: 9              # in both directions; ours
  pilot_length: null              # null is one for each user; with fewer, user k has pilot k mod this
  coherence_length: 200           # symbols; ours
  direct: true                    # false blocks the direct links
  known_channels: false           # true makes each case one draw of G, q and d, with no pilots
  wavefront: auto                 # spherical within 2 D²/λ of the arrays; or plane, spherical
  scattered_paths: 8              # on each link, beside its line of sight; ours

# path_loss is free_space, power_law, or one of 38.901, Table 7.4.1-1: street_los, street_nlos,
# indoor_los, indoor_nlos. A spread is the standard deviation of the scattered paths' angles, as
# [azimuth, elevation].
bs_ris:                           # base station to surface
  path_loss: street_los
  exponent: 2                     # of power_law, beyond 1 m
  blockage_db: 0
  rician_db: 9                    # 38.901, Table 7.5-6; null is no line of sight, .inf no scattering
  spread_deg: [15, 5]             # at the base station; ours
  arrival_spread_deg: [40, 5]     # at the surface; ours

ris_user:                         # surface to users
  path_loss: street_los
  exponent: 2
  blockage_db: 0
  rician_db: 9                    # 38.901, Table 7.5-6
  spread_deg: [15, 5]             # at the surface; ours

direct:                           # base station to users
  path_loss: street_nlos
  exponent: 2
  blockage_db: 25                 # ours: a building in the way
  rician_db: null
  spread_deg: [25, 5]             # at the base station; ours

# Random cases for `train`, `sample` and `sweep`: uniform in [low, high]. One number fixes the value.
cases:
  users_per_side: [1, 3]          # for `train`; the others use users.transmit and users.reflect
  regions_m:                      # boxes [x, y, z]; the geometry says which side a user is on
    - [[22, 42], [14, 22], 1.5]   # the pavement; height: 38.901, Table 7.2-1
    - [[22, 42], [38, 46], 1.5]   # the shop
  power_offset_db: 0              # added to every transmit power
  pilot_offset_db: 0              # added to the pilot power alone
  blockage_offset_db: 0           # added to direct.blockage_db
  rician_offset_db: 0             # added to each rician_db: the mean of a link's draw and a user's
  los_probability: 1              # that a link with a rician_db keeps its line of sight
  rays_probability: 0             # that a batch's scattered paths are rays, as in a trace: each has a
                                  # fixed modulus, and one direction at each end. Else they are Gaussian.
  shared_pilots_probability: 0    # that a batch has from 1 to K − 1 pilots, not link.pilot_length
  spread_factor: 1                # multiplies a link's spreads
  antennas: null                  # for `train`: [fewest, most], drawn log-uniformly for each batch
  elements: null                  # likewise, as grids with even numbers of rows and columns

network:
  width: 64
  depth: 8

training:
  steps: 1500
  batch_size: 16
  learning_rate: 0.0012
  validation_cases: 18
  test_cases: 36
