"""What a kWh costs at each time, read from the files and services that people have."""

from bitcharge.common.tariff.forecast import outlook_of
from bitcharge.common.tariff.prices import Tariff
from bitcharge.common.tariff.reader import parse_tariff, read_tariff

__all__ = ["Tariff", "outlook_of", "parse_tariff", "read_tariff"]
