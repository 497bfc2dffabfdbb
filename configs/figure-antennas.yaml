# Sum SE against the number of antennas.
format_version: 4
base: paper

sweep:
  elements_per_row: [8, 12]                 # stated
  antennas: [16, 32, 64, 96, 128]           # assumed
  spacings_wavelengths: [0.125, 0.5]        # assumed; beside the stated 0.25
  starts: 2
