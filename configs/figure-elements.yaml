# Sum SE against the number of elements.
format_version: 4
base: paper

sweep:
  elements_per_row: [4, 6, 8, 10, 12]       # assumed
  spacings_wavelengths: [0.125, 0.5]        # assumed; beside the stated 0.25
  starts: 3
