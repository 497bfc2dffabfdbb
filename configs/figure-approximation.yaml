# Both closed forms and simulation against SNR.
format_version: 4
base: paper

sweep:
  snr_db: [30, 35, 40, 45, 50, 55, 60, 65, 70, 75, 80, 85, 90]
