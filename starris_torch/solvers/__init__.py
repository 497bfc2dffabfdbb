"""From a Problem to a Solution: local search, the global optimum, networks and random phases."""
