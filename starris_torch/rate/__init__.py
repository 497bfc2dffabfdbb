"""What a design earns: closed forms, their gradients and simulation."""
