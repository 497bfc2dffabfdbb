"""Comparisons of methods, sweeps, link budgets, and the paper's figures."""
