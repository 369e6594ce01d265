"""The time at which a driver wants to leave. Messages never show it: they end up in system logs."""

import re
from datetime import date, datetime, timedelta, timezone

from bitcharge.errors import InputError
from bitcharge.tables.times import DAY_S, parse_stamp


def time_of_day(text: str) -> str | None:
    """As in 07:00, however it was written. None if it is no plain time of day."""
    stamp = parse_stamp(text)
    if stamp is None or stamp.days or stamp.time_s is None or stamp.offset_s is not None:
        return None
    hours, minutes = divmod(int(stamp.time_s % DAY_S // 60), 60)
    return f"{hours:02}:{minutes:02}"


def parse_depart(text: str, now: datetime) -> float:
    """Unix time, from a date and time or from the next time that the clock shows `17:30`."""
    stamp = parse_stamp(text)
    readings = set(stamp.days.values()) if stamp else set()
    if stamp and "dmy" in stamp.days and re.match(r"\s*\d+\.\d+\.", text):
        readings = {stamp.days["dmy"]}
    if stamp is None or stamp.time_s is None or len(readings) > 1:
        raise InputError(
            "--depart is not a clear time. Write it like 17:30 or like 2030-06-28T17:30."
        )
    zone = now.tzinfo
    # `astimezone()` freezes today's offset, which is wrong after tonight's clock change.
    if isinstance(zone, timezone) and now.utcoffset() == now.astimezone().utcoffset():
        zone = None
    if stamp.offset_s is not None:
        zone = timezone(timedelta(seconds=stamp.offset_s))
    today = (now.astimezone(zone).date() - date(1970, 1, 1)).days
    for day in readings or (today, today + 1):
        if day > today + 366:
            raise InputError("--depart is more than a year away. Check its year.")
        wall = datetime(1970, 1, 1, tzinfo=zone) + timedelta(seconds=day * DAY_S + stamp.time_s)
        if day >= today and wall.timestamp() > now.timestamp():
            return wall.timestamp()
    raise InputError("--depart is in the past. Give a later time, or only a time such as 17:30.")
