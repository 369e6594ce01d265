"""Random sites, and an electrician's sum of the currents that shares no code with the product."""

import cmath
import math

from bitcharge.common.site.site_file import parse_site

WIRINGS = ["L1 L2 L3", "L2 L3 L1", "L3 L1 L2", "L1 L3 L2", "L1", "L2", "L3", "L2 L1", None]
BETWEEN_LINES = ["L1-L2", "L2-L3", "L3-L1"]
VOLTS = {f"L{n + 1}": cmath.rect(1, -2 * math.pi * n / 3) for n in range(3)}


def random_site(draw, circuits, bays):
    text = ""
    for number in range(circuits):
        text += f"[circuits.c{number}]\namps = {[draw.randrange(10, 41) for _ in range(3)]}\n"
        if number and draw.random() < 0.85:
            text += f"parent = 'c{draw.randrange(number)}'\n"
        if draw.random() < 0.3:
            text += f"kw = {draw.randrange(6, 25)}\n"
    text += "[bays]\n"
    wirings = draw.choice((WIRINGS, WIRINGS, BETWEEN_LINES, WIRINGS + BETWEEN_LINES))
    for number in range(bays):
        text += f"b{number} = {{ circuit = 'c{draw.randrange(circuits)}', "
        text += f"wiring = '{wiring}', " if (wiring := draw.choice(wirings)) else ""
        text += f"max_amps = {draw.choice((16, 32))} }}\n"
    return parse_site(text.encode(), "site.toml")


def loads_w(site, cars):
    """What each limit carries, by (circuit, "total" or line), a line as its amps times volts.

    `cars` gives for each its bay, the leg that each pin is really on, and the watts on each pin.
    """
    sums = {}
    for bay, legs, pins_w in cars:
        parts = [("total", sum(pins_w))]
        for leg, power_w in zip(legs, pins_w, strict=False):
            out, _, back = leg.partition("-")
            volts = VOLTS[out] - VOLTS.get(back, 0)
            current = power_w / volts.conjugate()
            parts += [(out, current), *([(back, -current)] if back else [])]
        circuit = bay.circuit
        while circuit is not None:
            for part, amount in parts:
                sums[circuit, part] = sums.get((circuit, part), 0) + amount
            circuit = site.circuits[circuit].parent if circuit else None
    return {limit: abs(amount) for limit, amount in sums.items()}
