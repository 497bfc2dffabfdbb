"""The packaged YAML configs. Installed as starris_torch.configs."""
