"""The page on which a driver states a need, and the signs that lead to it."""
