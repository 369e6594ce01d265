"""Lets the program run as `python -m bitcharge.coordinator`."""

from bitcharge.coordinator.cli import main

main()
