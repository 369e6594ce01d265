"""The private side: what power is worth to this driver, and so what to ask for."""
