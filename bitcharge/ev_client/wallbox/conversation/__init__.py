"""The OCPP conversation with one wallbox. Free of I/O.

Typed events (`wallbox/events.py`) come in, and typed commands (`wallbox/commands.py`) go out:

    frame -> calls -> v16 or v201 -> event   -> reception -> Wallbox
    frame <- calls <- v16 or v201 <- command <- agenda    <- Wallbox

- `central` ties these together, and is all that the server sees.
- `calls` is the framing: calls, results and errors, one call at a time.
- `v16` and `v201` each render one version's JSON, as a `dialect`. Neither knows the other, and
  neither has any state. `fields` and `samples` read what the two versions write alike.
- `reception` acts on the box's reports. `transactions` helps it with a box that names its own:
  `named` is one of those, and `placement` finds its connector.
- `agenda` decides what to say next, `setup` has what is said on each connection, and `passed`
  holds a billing back end's calls until there is a gap. `boot_wait` says when to begin, and
  `promise` holds back a trigger until the last one's report has come.

To add a message that the box sends:

1. If it needs only a fixed reply, add it to `FIXED_REPLIES` in `v16` or `v201`, and stop.
2. Otherwise add an event to `Report` or `News` in `events.py`, unless one there says the same.
3. In each version that has the message, add a row to `EXCHANGES`: a function that reads the
   payload as that event, and one that writes our reply. That is a `Reply`, in `commands.py`.
4. Act on the event in `Reception`, through a method of the `Wallbox` and then of the `Control`.
   To lower an offer, change both `Control.wanted`, which cuts it, and `Control._usable_w`, which
   frees the rest for other cars.
5. With a billing back end, `Relay._box_call` sends a call that it does not know to the back end
   alone. Have it `_copy` this one, so that we see it too.

To add a message that we send:

1. Add a command to `Command` in `commands.py`.
2. Render it in `_request` of both versions. If its answer has more than a status, read that in
   `_answer`, as a field of `Answered` in `events.py`.
3. Have `agenda` or a script in `setup` give it, with what to do about the answer. If another
   thread asks for it, note the wish under the lock in `server/served.py`, and call `wake`.

mypy names each `match` that lacks the new event or command.
"""
