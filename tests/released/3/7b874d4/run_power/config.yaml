format_version: 1
seed: 0
design: {sinr: exact, protocol: es, coupled: false, phase_bits: null, objective: power, weights: null,
  min_se: 0.05, optimize_power: false}
network: {width: 4, depth: 1}
training: {steps: 3, batch_size: 2, learning_rate: 0.002, validate_every: 250, checkpoint_every: 250,
  validation_cases: 1, test_cases: 1, held_out_fraction: 0.2, accelerator: cpu, devices: 1, nodes: 1,
  precision: float32}
bs:
  antennas: 4
  position_m: [0.0, 0.0]
  spacing_wavelengths: 0.3
  correlation: finite_angles
  coefficient: 0.5
surface:
  rows: 2
  columns: 2
  spacing_wavelengths: 0.25
  element_area_m2: null
  position_m: [50.0, 10.0]
  height_m: 0.0
  correlation: isotropic
  coefficient: 0.5
users: {transmit: 2, reflect: 2, line_length_m: 20.0, surface_spread_deg: null, bs_spread_deg: null}
link: {snr_db: 60.0, direct: true, direct_loss_db: 15.0, pilot_power_dbm: 20.0, pilot_length: null, coherence_length: 400,
  wavelength_m: 1.0, path_loss_exponent: 2.0, bandwidth_hz: 200000.0, noise_density_dbm_per_hz: -174.0}
cases:
  users_per_side: [1, 1]
  x_m: [40.0, 60.0]
  transmit_y_m: [15.0, 25.0]
  reflect_y_m: [-5.0, 5.0]
  snr_db: [45.0, 75.0]
  direct_loss_db: [15.0, 40.0]
  pilot_power_dbm: [-60.0, 20.0]
sweep:
  elements_per_row: [8]
  antennas: [64]
  spacings_wavelengths: []
  snr_db: [60.0]
  pilot_power_dbm: [20.0]
  starts: 5
  draws: 4000
  blocks: 32
