"""What is chosen: a design, and the spaces of designs that the hardware allows."""
