"""What outlives a restart, under `--state`."""
