"""The players of section 5.3."""

import numpy as np

from bitcharge.coordinator.experiments.fleet import Fleet, check_size
from bitcharge.ev_client.bidding.preferences import RANGES

TWO_PLAYER_CAPACITY_KW = 25.0
MAX_RATE_KW = 100.0


def two_players() -> Fleet:
    return Fleet("log", TWO_PLAYER_CAPACITY_KW, eta=[15, 38], chi=[30, 70])


def drawn_players(count: int, seed: int) -> Fleet:
    """Log utilities with eta in (0, 25) and chi in (25, 100). A longer draw extends a shorter."""
    check_size(count)
    generator = np.random.default_rng(seed % 2**64)
    eta, chi = generator.uniform([RANGES["eta"][0], 25], [25, 100], (count, 2)).T
    return Fleet("log", MAX_RATE_KW, eta=eta, chi=chi)
