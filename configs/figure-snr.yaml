# Sum SE against SNR.
format_version: 4
base: paper

sweep:
  elements_per_row: [8, 10]                     # stated
  snr_db: [30, 40, 45, 50, 55, 60, 70, 80]      # assumed
  starts: 2
