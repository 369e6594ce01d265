"""Logs of charging sessions, and the capacity and solar series that are replayed with them."""

from bitcharge.coordinator.logs.limits import Steps, read_capacity, read_solar
from bitcharge.coordinator.logs.log import Log, Session, Skipped
from bitcharge.coordinator.logs.options import LogOptions
from bitcharge.coordinator.logs.prices import read_prices
from bitcharge.coordinator.logs.reader import read_log

__all__ = [
    "Log",
    "LogOptions",
    "Session",
    "Skipped",
    "Steps",
    "read_capacity",
    "read_log",
    "read_prices",
    "read_solar",
]
