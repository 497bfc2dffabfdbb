"""Tuned kernels behind the closed forms. Each is tested against its plain formula."""
