"""Runs the real station, EVs, wallbox logic, meter logic and store on a simulated site.

Each seed draws a small site, two hours of cars, and its mishaps. An oracle that shares no code with
the product then judges what the cars drew. It checks the three rules of `docs/safety.md`, the three
promises of service, that nothing about one car crossed the wire unmasked, and that each bay's
reason is true. A reason counts as false if it was given for a minute and held at no moment of that
time.

Seeds from 10000 draw the same sites with more trouble: boxes with odd habits, grids with no
neutral, and in a third of them a billing back end that goes down or loses answers. The oracle then
also checks that each session reaches the back end exactly once with the box's own readings, or that
the log says to bill it by hand. Seeds from 20000 add owners' rules, tariffs, sun and the grid
operator's dimming. Sun is drawn only where no imbalance is limited.

The oracle judges draw, which lags a grant. It allows 15 s after a limit drops, and the meter's
times after the building rises. It excuses only what the manual or a package's docstring says may
happen, and each excuse is named in `tests/whole_site/oracle/`.
"""
