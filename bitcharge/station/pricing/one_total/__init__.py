"""The exact search under a single limit on the total power."""
