"""Trained networks, which `load_network` takes by name. `make weights` rebuilds them."""
