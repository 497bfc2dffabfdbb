"""Comparisons of methods, and the paper's figures."""
