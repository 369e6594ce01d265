"""Passes a wallbox through to a billing back end. Free of I/O."""
