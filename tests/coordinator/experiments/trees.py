"""Random sites, and a judge of their lines that shares no code with the allocator."""

import numpy as np
from scipy.optimize import linprog

from bitcharge.common.site.site_file import parse_site

VOLTS = 230
ANGLES = {"L1": 1, "L2": np.exp(-2j * np.pi / 3), "L3": np.exp(2j * np.pi / 3)}
ROTATIONS = ["L1 L2 L3", "L2 L3 L1", "L3 L1 L2"]
PAIRS = ["L1-L2", "L2-L3", "L3-L1"]
KINDS = {
    "rotated": ROTATIONS,
    "pairs": PAIRS,
    "mixed": [*ROTATIONS, *ROTATIONS, *PAIRS, "L1 L3 L2", "L1", "L2", "L3", None, None],
}


def line_amps(wiring, phases):
    """The current that one kW of a car puts on each line, as a phasor."""
    amps = dict.fromkeys(ANGLES, 0j)
    if wiring and "-" in wiring:
        out, back = wiring.split("-")
        across = VOLTS * (ANGLES[out] - ANGLES[back])
        amps[out], amps[back] = 1000 / across.conjugate(), -1000 / across.conjugate()
    else:
        for line in wiring.split()[:phases] if wiring else ANGLES:
            amps[line] = 1000 / phases / VOLTS * ANGLES[line]
    return list(amps.values())


class Tree:
    """One car in each bay. `rows` @ kW are the currents and totals that `most` limits."""

    def __init__(self, seed, cars, kind="mixed", circuits=None):
        draw = self.draw = np.random.default_rng([seed, cars])
        count = circuits or int(np.clip(round(cars**0.5 * draw.uniform(0.4, 0.9)), 2, 24))
        parents = [None, *(int(draw.integers(min(at, 3))) for at in range(1, count))]
        if kind == "mixed" and draw.random() < 0.3:
            parents[1] = None
        homes = draw.integers(count, size=cars)
        wirings = [KINDS[kind][at] for at in draw.integers(len(KINDS[kind]), size=cars)]
        pins = [len(wiring.split()) if wiring else 3 for wiring in wirings]
        self.phases = np.minimum(draw.choice([1, 2, 3], cars, p=[0.35, 0.1, 0.55]), pins)
        self.amps = draw.choice([16, 32], cars, p=[0.7, 0.3])
        volts = np.array([VOLTS * (3**0.5 if "-" in (each or "") else 1) for each in wirings])
        self.kw_per_amp = self.phases * volts / 1000
        self.max_kw = np.floor(self.amps * self.kw_per_amp * 1000) / 1000
        lines = np.array(list(map(line_amps, wirings, self.phases))).T
        below = np.arange(count)[:, None] == homes
        for at in reversed(range(count)):
            if parents[at] is not None:
                below[parents[at]] |= below[at]
        text, rows, most = [], [], []
        for at, parent in enumerate(parents):
            text += [f"[circuits.c{at}]", "" if parent is None else f'parent = "c{parent}"']
            share = draw.uniform(0.2, 0.5) if parent is None else draw.uniform(0.25, 0.8)
            amps = max(round(share * abs(lines * below[at] @ self.max_kw).mean()), 10)
            text.append(f"amps = {amps}")
            rows, most = [*rows, *(lines * below[at])], [*most, *[amps] * 3]
            if kind == "mixed" and draw.random() < 0.3:
                kw = round(amps * 3 * VOLTS / 1000 * draw.uniform(0.6, 1), 1)
                text.append(f"kw = {kw}")
                rows, most = [*rows, below[at]], [*most, kw]
        self.bays = [f"b{car}" for car in range(cars)]
        for bay, home, wiring, amps in zip(self.bays, homes, wirings, self.amps, strict=True):
            text += [f"[bays.{bay}]", f'circuit = "c{home}"', f"max_amps = {amps}"]
            text += [f'wiring = "{wiring}"'] if wiring else []
        self.text, self.rows, self.most = "\n".join(text), np.array(rows), np.array(most, float)
        self.site = parse_site(self.text.encode(), "site.toml")

    def fullest(self, rate_kw):
        """The largest share of any limit that these rates take, in any of their rows."""
        return (abs(rate_kw @ self.rows.T) / self.most).max()

    def best_linear(self, worth, max_kw, min_kw=None):
        """A bound on `worth` @ kW, from a linear programme with a polygon around each circle."""
        turns = np.exp(1j * np.radians(np.arange(-30, 31, 2)))
        sides = [
            (row * turn / axis).real
            for row in self.rows
            for axis in [max(ANGLES.values(), key=lambda z: (row / z).real.sum())]
            for turn in turns
        ]
        most, scale = np.repeat(self.most, len(turns)), worth.max()
        if min_kw is None:
            found = linprog(-worth / scale, sides, most, bounds=[(0, kw) for kw in max_kw])
        else:
            bounds = np.c_[np.minimum(min_kw, max_kw), max_kw]
            found = linprog(
                -worth / scale, sides, most, bounds=bounds, integrality=2 * (max_kw > 0)
            )
        return -found.fun * scale, found.x
