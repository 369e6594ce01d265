"""Where the limits come from: a flag, a file or a meter."""
