"""Reads people's files, however they were saved. Knows nothing of charging."""
