"""From statistics to a design by search."""
