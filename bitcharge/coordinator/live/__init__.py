"""Experiments with real station and EV processes on this machine."""
