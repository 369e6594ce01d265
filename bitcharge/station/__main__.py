"""Lets the program run as `python -m bitcharge.station`."""

from bitcharge.station.cli import main

main()
