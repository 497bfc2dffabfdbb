seed: 0
design: {sinr: exact, precoder: mr, draws: null, phase_noise_deg: 0.0, uplink: false, protocol: es, coupled: false,
  phase_bits: null, objective: sum, weights: null, optimize_power: false}
network: {kind: null, width: 64, depth: 8}
training: {steps: 15000, batch_size: 16, learning_rate: 0.001, validate_every: 1000, checkpoint_every: 250,
  validation_cases: 15, test_cases: 15, held_out_fraction: 0.2, accelerator: cpu, devices: 1, nodes: 1,
  precision: float32}
scenario: physical
bs:
  antennas: 16
  rows: 1
  spacing_wavelengths: 0.5
  position_m: [0.0, 0.0, 3.0]
  facing_deg: [45.0, -10.0]
surface:
  rows: 16
  columns: 16
  spacing_wavelengths: 0.5
  element_area_m2: null
  position_m: [4.0, 6.0, 2.0]
  facing_deg: [-90.0, 0.0]
users: {transmit: 2, reflect: 2, positions_m: null}
link: {carrier_ghz: 28.0, bandwidth_hz: 100000000.0, downlink_power_dbm: 24.0, pilot_power_dbm: 23.0,
  uplink_power_dbm: null, noise_density_dbm_per_hz: -174.0, noise_figure_db: 9.0, pilot_length: null,
  coherence_length: 200, direct: true, wavefront: auto, scattered_paths: 8}
feed:
  path_loss: indoor_los
  exponent: 2.0
  blockage_db: 0.0
  rician_db: 7.0
  spread_deg: [30.0, 10.0]
  arrival_spread_deg: [35.0, 15.0]
onward:
  path_loss: indoor_los
  exponent: 2.0
  blockage_db: 0.0
  rician_db: 6.0
  spread_deg: [35.0, 15.0]
direct:
  path_loss: indoor_nlos
  exponent: 2.0
  blockage_db: 28.0
  rician_db: 3.0
  spread_deg: [30.0, 10.0]
cases:
  users_per_side: [0, 3]
  regions_m:
  - - [0.0, 9.0]
    - [0.5, 4.5]
    - [0.5, 2.0]
  - - [0.0, 9.0]
    - [7.5, 12.0]
    - [0.5, 2.0]
  power_offset_db: [-20.0, 15.0]
  blockage_offset_db: [-20.0, 30.0]
  rician_offset_db: [-14.0, 14.0]
  sight_probability: 0.85
  spread_factor: [0.3, 1.5]
  antennas: [6, 32]
  elements: [36, 1100]
