format_version: 1
seed: 0
design: {sinr: ergodic, precoder: mmse, draws: 8, perfect_csi: true, protocol: es, coupled: false, phase_bits: null,
  objective: sum, weights: null, optimize_power: true}
network: {kind: unfolded, width: 4, depth: 1}
training: {steps: 3, batch_size: 2, learning_rate: 0.0012, validate_every: 250, checkpoint_every: 250,
  validation_cases: 1, test_cases: 1, held_out_fraction: 0.2, accelerator: cpu, devices: 1, nodes: 1,
  precision: float32}
scenario: physical
bs:
  antennas: 4
  rows: 2
  spacing_wavelengths: 0.5
  position_m: [0.0, 0.0, 10.0]
  facing_deg: [20.0, 0.0]
surface:
  rows: 2
  columns: 2
  spacing_wavelengths: 0.5
  element_area_m2: null
  position_m: [30.0, 30.0, 4.0]
  facing_deg: [-90.0, 0.0]
users: {transmit: 2, reflect: 2, positions_m: null}
link: {carrier_ghz: 3.5, bandwidth_hz: 20000000.0, downlink_power_dbm: 30.0, pilot_power_dbm: 23.0, uplink_power_dbm: null,
  noise_density_dbm_per_hz: -174.0, noise_figure_db: 9.0, pilot_length: null, coherence_length: 200, direct: true,
  known_channels: true, wavefront: auto, scattered_paths: 8}
feed:
  path_loss: street_los
  exponent: 2.0
  blockage_db: 0.0
  rician_db: 9.0
  spread_deg: [15.0, 5.0]
  arrival_spread_deg: [40.0, 5.0]
onward:
  path_loss: street_los
  exponent: 2.0
  blockage_db: 0.0
  rician_db: 9.0
  spread_deg: [15.0, 5.0]
direct:
  path_loss: street_nlos
  exponent: 2.0
  blockage_db: 25.0
  rician_db: null
  spread_deg: [25.0, 5.0]
cases:
  users_per_side: [1, 1]
  regions_m:
  - - [22.0, 42.0]
    - [14.0, 22.0]
    - [1.5, 1.5]
  - - [22.0, 42.0]
    - [38.0, 46.0]
    - [1.5, 1.5]
  power_offset_db: [0.0, 0.0]
  blockage_offset_db: [0.0, 0.0]
  rician_offset_db: [0.0, 0.0]
  sight_probability: 1.0
  spread_factor: [1.0, 1.0]
  antennas: null
  elements: null
