"""Passes a wallbox through to a billing back end. Free of I/O.

While the back end is down, charging goes on. Each start, reading and stop is on disk before the box
is answered, and is delivered later, in order. Only its transaction id is changed, so signed
readings stay valid. A back end that takes over 8 s to answer, or has not accepted the box, is
treated the same way.

A card that the back end:
- Last accepted at this box: Yes
- Last refused at this box: No
- Has not seen here: Yes, unless `--cards` leaves it out or you give `--known-cards-only`

Each box remembers its last 500 cards. If the back end later refuses the card of a running session,
that car gets no more power.

Without `--state`, or while the disk is full, the box is answered only once the back end has the
message. No session can then start while the back end is down, and a box whose start or stop waits
may report nothing else. Plain readings are still answered at once, and a crash loses those that
wait.

The queue is limited for each box. Past 2 MB, about five hours of charging, plain periodic readings
are dropped. Starts, stops, and signed and clock-aligned readings are still kept, so the energy
stays right. Past 4 MB, no session can start, and the box has to keep its own messages.

What can arrive twice. A message is sent again if its answer was lost: the link broke, the back end
took over 60 s, or `ev-client` crashed just then. That is at most one message for each box. After a
power cut at the computer, it can be all that was delivered in the 10 s before. A repeated start has
the same card, time and meter value. When the box itself repeats a start or a stop, it is passed on
once. A reading that it repeats is passed on again.

If the back end answers with an error, a plain reading is tried three times, and any other message
for an hour. That one is then written to the log with `Bill it by hand`, and the queue moves on.

A maker's own `DataTransfer` is not queued: the box is told that we do not know it.

The back end:
- Gives several sessions one id: The box gets ids of ours, and the back end still gets its own. If
  two run at once, it may mix up their bills, and the log asks you to check them. A remote stop that
  could mean either car is refused.
- Answers a start with no id: That counts as an error, so the start is sent again. The car charges
  meanwhile.
- Answers `ConcurrentTx` to a start that we had to send again: The car goes on. The log asks you to
  check that the session is billed once.
- Asks for a `BootNotification`: It gets the box's last one. If we have none, the box is asked. If
  the box refuses, the log says to restart it.

`--state` is:
- Full or read-only: The bills that wait in it are still delivered. New ones are written once the
  disk is mended, with no restart.
- Unreadable: It is tried again every 2 s. Until then, the stops of earlier sessions are held back
  and logged, and their plain readings are dropped.
- Damaged: What can be read goes into a new file, and the log warns that bills may be lost.

A damaged file is kept as `state.damaged`, with its write-ahead log as `state.damaged-wal`. Later
ones are numbered. Compare the back end's last sessions with the boxes' meters before you delete
them.

Some boxes name no session in the stop of one that began offline. At a box with two sockets, that
stop goes to the session that was not seen to begin online. If that could be either, as after a
restart, it goes to the newer, and the log says so.

The back end sends:
- `SetChargingProfile`, `ClearChargingProfile`: Refused. Switch off its own load management.
- `RemoteStartTransaction`: Passed on, without any profile.
- A new `MeterValueSampleInterval`: The box keeps our rate, and the back end gets plain readings no
  more often than it asked.
- A new `MeterValuesSampledData`: Passed on, with power, current and energy added.
- Other standard settings for cards, transactions and readings: Passed on.
- Any other setting, such as a URL or `AuthorizationKey`, and certificates: Refused, since they
  could cut bitcharge out. Set them in the box.
- Stops, unlocking, availability, `Reset`, `UpdateFirmware`, `DataTransfer`: Passed on, and logged.
- Reservations, card lists, triggers and diagnostics: Passed on.

Only the box's maker knows all that a `DataTransfer` or new firmware does. A box that then draws too
much is caught by its meter.

A cut waits at most half a second for a call of the back end, and is then sent ahead of the answer.
Boots and heartbeats are answered by `ev-client`, and copied to the back end.

Client certificates and redirects are not supported. No password is logged or stored.
"""
