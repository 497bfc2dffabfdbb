"""From statistics to a design in one pass."""
