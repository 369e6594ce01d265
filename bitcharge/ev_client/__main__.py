"""Lets the program run as `python -m bitcharge.ev_client`."""

from bitcharge.ev_client.cli import main

main()
