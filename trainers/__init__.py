"""Training with Lightning. Installed as starris_torch.trainers."""
