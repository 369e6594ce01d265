"""What a benchmark is given and what it returns."""

from typing import NamedTuple


class Figure(NamedTuple):
    key: str
    """Its name in the JSON, ending in its unit."""
    label: str
    value: float


class Sizes(NamedTuple):
    evs: int = 50
    repeats: int = 9
    idle_s: float = 10.0
    live_fleets: tuple[int, ...] = (250, 500, 1_000)
    simulated_fleets: tuple[int, ...] = (10_000, 100_000)
    logs: tuple[tuple[int, int], ...] = (
        (400, 7),
        (4_000, 70),
        (5_000, 91),
        (20_000, 365),
        (50_000, 910),
    )
    """Sessions and days of each. The first is also sized, and played on circuits."""
    soak_rounds: int = 1_000_000
    large_circuits: tuple[int, ...] = (5, 20)


QUICK = Sizes(4, 1, 1.0, (20,), (1_000,), ((40, 2),), 2_000, (3,))
