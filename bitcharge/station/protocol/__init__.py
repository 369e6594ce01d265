"""Who may hold what: rosters, rounds and the ledger. Free of I/O. See docs/protocol.md.

Why the grants always fit. A request is not a grant: requests cross the limits freely, which is how
the search finds them.

The mechanisms:
- Lower before raise: Every round, each EV reports a claim: the larger of what it holds and what it
  is to get. It may rise only after a complete round whose claims fit every limit that it loads. So
  whichever EVs hear of the raise, and whenever, each stays within its claim. A slow charger keeps
  its old grant in its claim until it has followed, which holds up the raises that need that power.
  It has followed after `--follow`, or once its readings have come down from above the new limit.
- Lines: The loads on one line lie within 60 degrees of each other, so more load never means less
  current, and the rule above holds line by line. A car counts on all its bay's lines until it has
  been measured, and again after a pause. It is measured in a trial, for which the others make room
  first.
- Meters: A grant or a reserve that nobody draws on can hide a rise of the building. So a raise must
  also fit beside the meter's last reading, and power that was given up counts only if it was
  flowing. A grant on all three lines cannot explain a difference between their readings, so what
  the uneven grants do not explain counts as the building's imbalance.
- Leases: A lease counts from when the EV *sent* the answer that a later call confirms. The station
  heard that answer later, so it knows a time by which the lease has ended. A frozen process that
  wakes to a queue of old calls gains nothing from them.
- Lost EVs: The survivors report what the last complete round booked for them. The rest of that
  round's sum belongs to the lost, and stays in reserve until their leases and tails have passed.
  Where the rest cannot be worked out, as on equal shares, nobody is raised until then.
- A restarted `ev-client`: With `--state`, it goes on under the saved lease. To the station it is a
  new EV, which hands back as much of the old one's reserve as was certainly booked.
- Incomplete rounds: They renew the leases of those who answered, and raise nobody.
- A lower limit: The search gets 0.25 s to find who should give way. Then every grant under the
  limit is cut in proportion, which needs no complete round. Cars above their minimum give way
  first. Then those at their minimum draw lots round after round, so that only about as many stop as
  must. If that is not enough by 0.65 s, the cut is firm, and they all stop. Leases are renewed only
  together with a firm cut, so an EV that misses it stops within a lease.
- The slow lane: The station names the bay's share, and books it before the bay may rise to it.
  After a lowering, the old share stays booked until the bay has acknowledged the new one.
- Fallbacks: The station reserves a bay's fallback within 1.25 leases of the last call that it
  answered, and renews only grants that fit beside it. The bay waits 2.3 leases, so every earlier
  grant has ended. The reserve is lifted only by a round that books what the bay holds. A new
  station starts with every fallback reserved.
- Restart: The station renews what returning EVs hold, cutting it if it no longer fits, and raises
  nobody for one lease, and for the tail of a bay that returns with a lease. It waits longer for a
  longer old lease. Under a lease of 42 s or more, a wallbox is told to stop early enough to fit
  into it. Under a shorter one, the station waits up to one more tail for boxes that it has not
  heard of.

The station keeps nothing on disk. After a restart, a returning bay tells it if the old lease was
longer, and if cars take time to stop.
"""
