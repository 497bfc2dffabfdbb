"""Neural networks from statistics to a design, and the inputs that they read."""
