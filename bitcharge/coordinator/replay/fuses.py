"""From a limit to a fuse that can be bought."""

import math
from typing import NamedTuple

from bitcharge.common.site.loads import LINES
from bitcharge.common.site.wiring import DEFAULT_VOLTAGE_V, Site
from bitcharge.coordinator.experiments.supply import roots

_SMALL_A = (16, 20, 25, 32, 35, 40, 50, 63, 80, 100)
RATINGS_A = (*_SMALL_A, 125, 160, 200, 250, 315, 400, 500, 630, 800, 1000, 1250)


class Fuse(NamedTuple):
    circuit: str
    """Empty without a site file."""
    lines: int
    amps: int
    volts: float
    """From a line to neutral."""

    @property
    def kw(self) -> float:
        return self.lines * self.amps * self.volts / 1000

    def __str__(self) -> str:
        rating = f"{self.lines} \N{MULTIPLICATION SIGN} {self.amps} A"
        return f"{rating} for {self.circuit}" if self.circuit else rating


def next_fuses(site: Site, limit_kw: float) -> list[Fuse]:
    """One for each of a sized site's roots, or one for the limit. None if any is off the scale."""
    if not site.circuits:
        return _fuse("", len(LINES), limit_kw, DEFAULT_VOLTAGE_V)
    fuses = []
    for root in roots(site):
        lines = sum(map(bool, root.amps or ())) or len(LINES)
        # A limit in kW does not keep the lines even, so amps come first where there are any.
        need_kw = lines * max(root.amps) * site.voltage_v / 1000 if root.amps else root.kw
        fuses += _fuse(root.name, lines, math.inf if need_kw is None else need_kw, site.voltage_v)
    return fuses if len(fuses) == len(roots(site)) else []


def _fuse(circuit: str, lines: int, need_kw: float, volts: float) -> list[Fuse]:
    fuses = (Fuse(circuit, lines, amps, volts) for amps in RATINGS_A)
    return [fuse for fuse in fuses if fuse.kw >= need_kw - 1e-9][:1]
