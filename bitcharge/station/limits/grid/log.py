"""Writes down each dimming, since an operator may ask whether it was obeyed."""

import logging
from dataclasses import dataclass
from datetime import datetime

from bitcharge.station.protocol.status import GridStatus

# The import at the start is that of before. By then the cars have followed, and said so.
FOLLOWED_S = 30.0

# Not throttled, since no dimming may be missing.
logger = logging.getLogger("bitcharge")


@dataclass
class _Dimming:
    began: str
    began_s: float
    lowest_limit_w: int
    highest_w: float = 0.0
    highest_followed_w: float | None = None


class DimmingLog:
    def __init__(self) -> None:
        self._dimming: _Dimming | None = None

    def note(self, status: GridStatus, import_w: float, now_s: float) -> None:
        """The cars are dimmed at present."""
        limit_w = status.limit_w or 0
        dimming = self._dimming
        if dimming is None:
            dimming = self._dimming = _Dimming(_wall_time(), now_s, limit_w)
            who = "the grid operator's lost signal" if status.is_lost else "the grid operator"
            logger.info(
                "dimming began at %s: %s limits the cars' import to %g kW",
                dimming.began,
                who,
                limit_w / 1000,
            )
        dimming.lowest_limit_w = min(dimming.lowest_limit_w, limit_w)
        dimming.highest_w = max(dimming.highest_w, import_w)
        if now_s >= dimming.began_s + FOLLOWED_S:
            dimming.highest_followed_w = max(dimming.highest_followed_w or 0, import_w)

    def end(self, verb: str = "ended") -> None:
        dimming = self._dimming
        if dimming is None:
            return
        self._dimming = None
        highest = f"{dimming.highest_w / 1000:.1f} kW"
        if dimming.highest_followed_w is not None:
            followed_kw = dimming.highest_followed_w / 1000
            highest += f", and {followed_kw:.1f} kW after the first {FOLLOWED_S:g} s"
        logger.info(
            "dimming %s at %s, begun at %s: lowest limit %g kW, highest import %s",
            verb,
            _wall_time(),
            dimming.began,
            dimming.lowest_limit_w / 1000,
            highest,
        )


def _wall_time() -> str:
    return datetime.now().astimezone().isoformat(" ", "seconds")
