# The paper's scenario and its approximate rate. The values outside `design` are also the defaults
# of every other config, which lists only what it changes.
# "stated" values are the paper's; "assumed" ones are ours, where the paper gives none.
format_version: 4
scenario: paper                   # street.yaml has the keys of the other kind, physical

bs:
  antennas: 64                    # stated
  position_m: [0, 0]              # stated
  correlation: finite_angles      # stated model; or exponential, uncorrelated
  spacing_wavelengths: 0.3        # assumed
  coefficient: 0.5                # of the exponential model

surface:
  rows: 8                         # stated: 64 elements
  columns: 8
  spacing_wavelengths: 0.25       # stated
  element_area_m2: null           # stated: null is the spacing squared
  position_m: [50, 10]            # stated
  height_m: 0                     # above the users; sets their elevation, not their path loss
  correlation: isotropic          # stated; or exponential, uncorrelated
  coefficient: 0.5                # of the exponential model

users:
  transmit: 2                     # stated: four users in all
  reflect: 2
  line_length_m: 20               # stated: each side's users stand on a line, half of this away
  surface_spread_deg: null        # a number gives each user its own R_ris,k (local scattering)
  bs_spread_deg: null             # likewise R_bs,k

link:
  snr_db: 60                      # assumed: total downlink power over noise power
  direct: true                    # false blocks the direct links
  known_channels: false           # true makes each case one draw of G, q and d, with no pilots
  direct_loss_db: 15              # stated
  pilot_power_dbm: 20             # assumed; per user
  pilot_length: null              # assumed: null is one symbol per user
  coherence_length: 400           # assumed
  wavelength_m: 1                 # assumed
  path_loss_exponent: 2           # assumed; a link's gain is area * distance^-exponent
  bandwidth_hz: 200000            # stated
  noise_density_dbm_per_hz: -174  # stated

# Random cases for `train` and `sample`: uniform in [low, high]. One number fixes the value.
# A config or a change that sets one of the last three under `link` fixes it here too.
cases:
  users_per_side: [0, 4]          # for `train`; `sample` uses users.transmit and users.reflect
  x_m: [40, 60]
  transmit_y_m: [15, 25]
  reflect_y_m: [-5, 5]
  snr_db: [45, 75]
  direct_loss_db: [15, 40]
  pilot_power_dbm: [-60, 20]

# What to design for. Each flag of `starris solve` from --sinr to --one-design is a key here.
design:
  sinr: paper                     # only for this config, and for those that say `base: paper`

network:
  kind: null                      # fixed, size_free or unfolded; null is fixed where that suits the
                                  # cases, else unfolded under the ergodic rate, and else size_free
  width: 16
  depth: 0                        # layers that exchange information between the users

training:
  steps: 5000
  batch_size: 256                 # for each process
  learning_rate: 0.01             # the peak, after a warm-up and before a cosine decay
  validate_every: 250             # steps
  checkpoint_every: 250           # steps
  validation_cases: 96
  test_cases: 384                 # unseen cases for the comparison at the end of a run
  held_out_fraction: 0.2          # of a statistics file: half to validate, half to test
  accelerator: cpu                # or cuda, mps, auto
  devices: 1                      # processes on each machine
  nodes: 1                        # machines
  precision: float32              # or float64

# What `reproduce` varies. Each figure's config sets the keys that it uses.
sweep:
  elements_per_row: [8]           # of square surfaces
  antennas: [64]
  spacings_wavelengths: []        # shown beside surface.spacing_wavelengths
  snr_db: [60]
  pilot_power_dbm: [20]
  starts: 5
  draws: 4000                     # for each Monte Carlo marker
  blocks: 32                      # coherence blocks for each ON/OFF point
