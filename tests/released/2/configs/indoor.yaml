seed: 0
design: {sinr: exact, precoder: mr, draws: null, phase_noise_deg: 0.0, uplink: false, protocol: es, coupled: false,
  phase_bits: null, objective: sum, weights: null, optimize_power: false}
network: {kind: null, width: 64, depth: 8}
training: {steps: 1500, batch_size: 16, learning_rate: 0.0012, validate_every: 250, checkpoint_every: 250,
  validation_cases: 18, test_cases: 36, held_out_fraction: 0.2, accelerator: cpu, devices: 1, nodes: 1,
  precision: float32}
scenario: physical
bs:
  antennas: 16
  rows: 4
  spacing_wavelengths: 0.5
  position_m: [0.0, 0.0, 3.0]
  facing_deg: [45.0, -10.0]
surface:
  rows: 24
  columns: 24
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
  spread_deg: [40.0, 5.0]
  arrival_spread_deg: [30.0, 10.0]
onward:
  path_loss: indoor_los
  exponent: 2.0
  blockage_db: 0.0
  rician_db: 7.0
  spread_deg: [40.0, 5.0]
direct:
  path_loss: indoor_nlos
  exponent: 2.0
  blockage_db: 25.0
  rician_db: null
  spread_deg: [40.0, 10.0]
cases:
  users_per_side: [1, 3]
  regions_m:
  - - [2.0, 9.0]
    - [1.0, 4.0]
    - [1.0, 1.0]
  - - [0.0, 8.0]
    - [8.0, 12.0]
    - [1.0, 1.0]
  power_offset_db: [0.0, 0.0]
  blockage_offset_db: [0.0, 0.0]
  rician_offset_db: [0.0, 0.0]
  sight_probability: 1.0
  spread_factor: [1.0, 1.0]
  antennas: null
  elements: null
