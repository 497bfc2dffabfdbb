"""What is chosen: designs and the sets that they must lie in."""
