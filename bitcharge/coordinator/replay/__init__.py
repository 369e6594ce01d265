"""Play a log of charging sessions against a limit, and find the limit that a log needs.

- A session's demand is the energy that the log says it got. The driver is fully served with 95% of
  that or more, so a session of 0 kWh is always served.
- Arrival and departure are rounded down to a `--slot` of the local clock. A car that comes and goes
  within one slot gets nothing.
- Every charger gives up to `--max-rate`, and a car takes all that it is granted until it is full.
  Tapering is not modelled. Sessions that no limit could serve at this rate and slot get a warning.
- Each car plans on its true energy and departure, which is a best case. `--plan-on estimated` takes
  the departure that the driver gave, and `--plan-on stated` the energy too. With `--plan-on
  silent`, nobody states a need.
- `--grow` plays more cars than the log has.
- With `--tariff`, cars wait for cheap hours. That cannot be played `--live`.
- With `--min-rate`, cars that wait, an AIMD rule or a limit on imbalance, the cars and the station
  go through their rounds in each slot. The code is the live system's, and the station's side sees
  only sums. The AIMD rules never settle, so they get 300 rounds a slot, which makes them many times
  slower to replay. The same goes for the printed rules and a rule of your own. With `--utility`,
  cars bid by that and not by their needs.
- Otherwise the cars make the same bids, and the prices that the search looks for are worked out
  directly, which is about ten times quicker. Under one total each car gets what the search would
  give it, to within 0.1% of the limit. On circuits the search comes close to those prices.
- With `--live`, the station and each car are real processes, and their clocks are stepped from slot
  to slot. Narrow the log to a day or two with `--from` and `--to`. The station takes two free
  ports, or `--port` and the next.

The limit in a slot, by flag:
- `--capacity`: That number
- `--capacity-file`: The table's lowest value during the slot
- Both: The lower of the two
- `--solar`: The slot's lowest generation is added. Alone, and without `--site`, it is all the power
  there is.

`--solar` on a site comes on top of the root circuits, in equal parts for each root and line. For
cars between two lines that is a little generous.
"""
