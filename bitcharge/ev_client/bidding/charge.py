"""All that a car's bids depend on, from plugging in to leaving."""

from typing import NamedTuple

NEVER_S = -1e18


class Source:
    """Where a car's need comes from. The numbers may be stored, so they never change.

    It is no enum, since numpy takes ten times as long to compare an array with one.
    """

    UTILITY = 0
    """It has none, and bids by a plain utility."""
    EXACT = 1
    """The amount is all that the car wants, and the charge stops there."""
    STATED = 2
    """A driver's guess, which sets the priority and never stops the charge."""
    DEFAULT = 3
    """The operator's guess for a driver who has said nothing."""


class Charge(NamedTuple):
    """Plain numbers for one car, with times on the driver's clock. In a replay each is an array."""

    arrived_s: float
    since_s: float
    """When it last started, stopped or arrived."""
    source: int = Source.UTILITY
    energy_kwh: float = 0.0
    """The need, counted from the arrival."""
    depart_s: float = 0.0
    delivered_kwh: float = 0.0
    on: bool = False
    stopped_s: float = NEVER_S
    rest_s: float = 0.0
    """How long it stays off after that stop."""
    stops: int = 0
    """How often it has lost its power. Each becomes a pause once the power is back."""
