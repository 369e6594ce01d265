"""The car's side: its private utility, its rule and its half of the protocol."""
