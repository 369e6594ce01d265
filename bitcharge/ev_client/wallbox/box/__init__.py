"""What the connectors of one wallbox share: its clock, its ways, its reports. Free of I/O.

What the box is sent, in the words of OCPP 1.6J. A box of 2.0.1 gets the same profiles.

A zero. On each connection the box gets a `TxDefaultProfile` of zero, for the whole box and for each
socket. Then, once, other transaction and default profiles are cleared, or outranked if they cannot
be. Some boxes clear too much, so the zero and the limits are set again after each clear. A car at
such a box has no limit from each clear, of which there are about ten, until the zero arrives. A
`ChargePointMaxProfile` of another system is left alone. The zero is `Relative` if the box takes
that, since a box may restart its clock in 1970 and then ignore an `Absolute` one. `--check-box`
shows whether a box keeps it through a power cut.

A limit. A grant goes as a `TxProfile` that falls to zero with the lease. If the box says that it
takes over two periods, that zero lasts, and stops the car even if the box has lost its default. It
is rounded down to whole amps, and under 6 A it is zero. The box is asked for power and current
every 5 s, 3 s after each change, and when a reading would settle a new car's phases. It may refuse.
It is asked for one report at a time, since some boxes remember only the last request. In a bay with
a fallback, a lasting period at that current follows the zero, and a limit of zero is renewed too.

Other forms. If the box refuses a profile, other forms are tried, the safest first, and the log
names the one that it took. That is remembered until its model or firmware changes.

In order of choice:
- Kind: `Absolute`, `Relative`, `Recurring`.
- Purpose: `TxProfile`, `TxDefaultProfile`, `ChargePointMaxProfile`.
- Unit: amps before watts, unless it lists only watts.
- Stack level: 0, 1, its highest.

Boxes differ in when they start counting a `Relative` profile. The shorter reading is tried first,
so the first car at such a box may pause once for a few seconds, or have its session ended and
started again.

Times are told to the millisecond. Those in a limit are on the box's own clock, as its timestamps
show it, up to 25 hours off. A box that stamps local time without a zone works too. While a car
charges, the box is told its own time, so that a correction cannot stretch the limit. Messages that
it stored while offline do not count as its clock, and it is told a time behind ours only once its
timestamps have kept pace for 10 s. If someone sets its clock back while it is offline, it runs on
for that much longer.

If the box and the computer are over 25 hours apart, the log says so, and cars may not charge. They
start as soon as the wrong clock is set, as when a computer gets the time a while after it boots.
"""
