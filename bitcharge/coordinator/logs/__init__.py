"""Logs of charging sessions, and the capacity and solar series that are replayed with them.

Column names are known in English, German, French, Dutch, Spanish, Italian, Portuguese and the
Nordic languages, with a few words of others. The values are checked too, and they decide where a
name says nothing:

- Of two columns of dates and times, the earlier is the arrival and the later is the departure.
- If another column tells of a longer stay, the log is refused. Where the names are clear, or you
  chose the column, you get a note instead.
- A departure with no date takes its days from the duration. Without one, it is the first such time
  after the arrival, and a note says so.
- A column that only rises is a meter, not a session's energy. A log of a handful of rows from
  several chargers may not show this.
- An energy with no unit is in kWh if the median session is at most 200, and in Wh from 1,000.
  Between those, or if the figures contradict the header, give `--energy-unit`.

A table of daily totals is refused, since it does not say when cars came.

ACN-Data's JSON is read as it comes. Of a driver's revised estimates, the last counts. A JSON file
may also hold a single session, such as one OCPI charge detail record.

Some exports have passed through a spreadsheet that took 12 March for 3 December, but left 13 March
alone. A stay over that night then seems to last months. If swapping back clearly mends such stays,
it is done, with a note. Weaker signs bring a refusal or a note that asks for `--swapped`.

Local time comes from `--timezone`, or else from the log's own offsets or zone column. The zone of
your computer plays no part. A log with none of these is read as it stands, so a stay over a clock
change is an hour off. With `--timezone`, a time in the hour that passes twice is taken as the
first, unless that would put a departure before its arrival.

A row is skipped, counted and explained if:

- a time or the energy is missing or unreadable, or it is a row of totals;
- it has more cells than the header, or is the cut-off last row of a broken download;
- the departure is before the arrival, or equal to it with over 1 kWh delivered;
- the stay is over 60 days, or the energy is negative or over 2,000 kWh;
- a date is outside 1990 to 2099, or it is one of a few that lie over a year from all the rest;
- with `--site`, its bay is not in the site file.

Rows with no energy are ordinary sessions. Identical rows are all kept, with a note.

Where a series is from other dates, noon in it is noon in the log, whatever their two zones. Its
first day serves the log's first, and so on, repeating. A series of over a month serves the same
calendar dates where it has them. One that is stamped in UTC is first moved to the site's
`--timezone`, if that is given.

A dated capacity table that overlaps the log is used on its own dates. Before its first row, its
lowest capacity holds. A table from other dates is aligned by time of day. The exception is an
earlier one with at most a row a day, whose last row still holds.
"""

from bitcharge.coordinator.logs.limits import Steps, read_capacity, read_solar
from bitcharge.coordinator.logs.log import Log, Session, Skipped
from bitcharge.coordinator.logs.options import LogOptions
from bitcharge.coordinator.logs.prices import read_prices
from bitcharge.coordinator.logs.reader import read_log

__all__ = [
    "Log",
    "LogOptions",
    "Session",
    "Skipped",
    "Steps",
    "read_capacity",
    "read_log",
    "read_prices",
    "read_solar",
]
