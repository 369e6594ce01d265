"""The OCPP central system for wallboxes. Importing this needs no extra; opening it does.

What a box or a car may do, and what follows. Times are for the default `--follow`.

The car:
- Stays 3 A or more under its offer: After 12 s, or 36 s from a raise, it keeps its draw plus 1 to 2
  A. Once it uses that headroom, it asks for everything again.
- Uses fewer phases: Without a site file it keeps its current, and counts for those phases but for
  no less than the minimum rate. If it brings in the others, the site can be over until the next
  reading.
- Is full (`SuspendedEV`): Its grant is withdrawn after 12 s, or 36 s if it never started.
- Draws nothing, with no reason given: The same, after 60 s.
- Does not wake after a pause: The same, and the log says so. Its driver should unlock it, or plug
  it in again.
- Wants power again: It gets it when the box says so. It is also offered 6 A after 1 minute, then at
  doubling intervals of up to 15 minutes.

The measured draw counts against the driver's need. Without readings, a car that is `Charging` is
taken to draw its offer. That guess is never subtracted from a site meter, so such a site may leave
some power unused.

Power that is taken from one car goes to another only after the box has accepted the lower limit and
`--follow` has passed. If the box sends readings, one must also show that the car has followed.

The box:
- Rejects a cut, or does not answer: Its old limit stays reserved until it runs out. The others make
  room, and the cut is tried again.
- Draws more than its limit, by over 10% and 150 W: The measured draw is reserved, and the others
  make room. If it then goes offline, that lasts until it is back or `ev-client` is restarted.
- Puts all of a limit in watts on a car's one phase: That line is over until the first reading and
  the cut. From then on, and with `--state` across a restart, each car there starts with the watts
  of one phase, and gets more once it shows more phases, or those of one more phase every 12 s while
  it cannot start. Only the box's reading of each line shows this habit. Without that, the line
  stays over, so leave room for it.
- Goes offline: Its share stays reserved. `--boxes-checked` frees it once its limit has run out.
- Charges with no limit after a reboot: From then on it counts at its maximum whenever it is
  offline. Set its offline current to 0 A, check it, and restart with `--boxes-checked`.
- Takes no limit at all: It counts at its maximum whenever a car is there. Switch on smart charging.
- Takes no limit on a socket that is no bay: A car there counts at its maximum, and the box's own
  bay waits until it has gone.
- Takes no limit that ends by itself: It works while it is connected. If `ev-client` stops, the car
  goes on at its last limit, so leave room for it.
- Is found charging, and `--state` does not know the charge: It is stopped, and counts at its
  maximum until it has had time to follow.
- Delivers old sessions after a break: They are history, and get no power. A new session is always a
  new car.
- Has the same id as another: Each connection displaces the other, and the log says so. If the
  newcomer does not know the running session, that session's limit stays reserved until it runs out
  or its stop arrives, and the bay starts no car meanwhile. Give each box its own id.
- Reports a fault: Each different fault is logged in the box's own words, under 2.0.1 too.
- Reports several meters, or a value that cannot be read: The outlet's values count, in any order.
  The inlet's count only if there are no others. An unreadable value is left out, and the rest are
  kept.
- Sends a notification that is of no use here, such as a security event: It is acknowledged, so that
  the box's queue moves on.
- Says nothing for 150 s: It is disconnected. Any message is a sign of life, and a quiet box is
  asked for one.
- Sends over 50 messages a second: They wait. A message over 256 KiB ends its connection.

Once a car has been measured, the box is told its number of phases. Some boxes stop the car to
switch, so a pause of up to twice `--follow` is expected then. If the car is not back after that,
the box is told all its phases again for the rest of the charge. If the box ends the session
instead, that holds for every car at that socket until `ev-client` is restarted.

This needs a box that reports the current or the power of each line. A line is free while it shows
under 1.5 A and another shows over 4 A. What it still shows stays reserved. A car that brings in
another line without pausing first can overload that line until the next reading and the cut.

No line is free while the box reports over 1.3 times the power that its currents explain, and the
log says so. The usual cause is a grid with no neutral.

A box of OCPP 2.0.1 may name a session's socket only when the session starts. After a restart
without `--state`, each socket is therefore asked in turn. If the box then refuses a limit for the
session there, the match is undone and made again. A box with two sockets has to accept
`TriggerMessage` for this. Otherwise give `--state`, or its drivers must plug in again.

From a lease of 42 s, the box's limit ends 14 s before the lease does: `--follow`, and 2 s for the
clock. With a shorter lease, the station reserves that time afterwards instead. It cannot do so if
it restarts while the `ev-client` is dead too. In that one case a slow car may overlap with the next
for up to 14 s.

At the default lease, a box that takes over 3 s to answer stops between renewals. The log says so.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from bitcharge.common.process.extras import needs_extra
from bitcharge.common.site.wiring import Bay
from bitcharge.ev_client.wallbox.settings import WallboxSettings

if TYPE_CHECKING:
    from bitcharge.ev_client.wallbox.server.listener import WallboxServer

__all__ = ["WallboxSettings", "open_wallboxes"]


def open_wallboxes(settings: WallboxSettings, bays: Sequence[Bay] | None) -> "WallboxServer":
    """Listen while the context lasts, and tell the boxes to stop at the end.

    Its `chargers` are one for each bay, in order. Without bays, one for a single box of any id.
    """
    with needs_extra("ocpp", "--ocpp-port"):
        from bitcharge.ev_client.wallbox.server.listener import WallboxServer
    return WallboxServer(settings, bays)
