"""The fixed test sets of `score`. `make test-sets` rebuilds them."""
