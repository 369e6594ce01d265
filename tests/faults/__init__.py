"""Drives the real protocol classes, codec and masks through random faults, in virtual time.

Each seed draws a site, of one total or a random tree of circuits, and then a series of faults:

- loss, delay, reordering and duplicates, and links that are slow, stall or fail in one direction;
- crashes, freezes, restarts and clock drift;
- slow chargers, arrivals, departures, fallbacks and changes of limits.

After every event, the three rules of `docs/safety.md` are checked on every line, by a sum of
currents that shares no code with the product. The site must also get going again at the end.
"""
