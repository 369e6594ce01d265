"""The owner's page. It is rendered here, and a script fetches it again every second."""

from datetime import date, datetime
from functools import partial
from typing import NamedTuple

from bitcharge.common.pages import document
from bitcharge.common.pages.language import Words, figure, read_words
from bitcharge.ev_client.bidding.bay_rules import MAX_ENERGY_KWH
from bitcharge.ev_client.owner.months import Month, Totals
from bitcharge.ev_client.owner.overview import Snapshot
from bitcharge.ev_client.owner.troubles import kind_at
from bitcharge.ev_client.owner.view import BayView
from bitcharge.ev_client.protocol.reason import IDLE_W, Reason
from bitcharge.version import __version__

PACKAGE = "bitcharge.ev_client.owner"

WORDS = read_words(document.asset(PACKAGE, "assets/words.toml"))
STYLE = document.asset(PACKAGE, "assets/page.css")
SCRIPT = "\n".join(
    (
        document.asset("bitcharge.common.pages", "refresh.js"),
        document.asset(PACKAGE, "assets/page.js"),
    )
)
CONTENT_SECURITY_POLICY = document.content_security_policy(STYLE, SCRIPT)
_TEMPLATE = document.templates(PACKAGE).get_template("assets/page.html")


class Sessions(NamedTuple):
    month: Month
    totals: Totals | None
    """None if they cannot be read."""
    kept_days: float


def render(
    snapshot: Snapshot,
    sessions: Sessions | None,
    language: str,
    is_stuck: bool,
    keeps_rules: bool,
    unix_s: float,
) -> str:
    words = WORDS[language]
    live = [bay for bay in snapshot.bays if bay.is_connected]
    return _TEMPLATE.render(
        bays=snapshot.bays,
        troubles=snapshot.troubles,
        charging=sum(map(_is_charging, live)),
        waiting=sum(bay.waiting_s > 0 for bay in live),
        kw=sum(bay.kw for bay in live),
        sessions=sessions,
        this_month=Month.at(unix_s),
        is_stuck=is_stuck,
        keeps_rules=keeps_rules,
        language=language,
        words=words,
        figure=partial(figure, language=language),
        when=partial(_when, words, date.fromtimestamp(unix_s)),
        duration=_duration,
        tone=_tone,
        max_kwh=MAX_ENERGY_KWH,
        style=STYLE,
        script=SCRIPT,
        version=__version__,
    )


def _is_charging(bay: BayView) -> bool:
    return bay.is_connected and 1000 * bay.kw >= IDLE_W


def _tone(bay: BayView) -> str:
    """The bay's colour."""
    if kind_at(bay):
        return "bad"
    if _is_charging(bay):
        return "good"
    return "busy" if bay.waiting_s or bay.reason is Reason.OFFERED else "idle"


def _when(words: Words, today: date, unix_s: float) -> str:
    """The time of day, with the day unless that is today."""
    moment = datetime.fromtimestamp(unix_s)
    days = (moment.date() - today).days
    month = words["months"].split()[moment.month - 1]
    named = {0: "", 1: words["tomorrow"], -1: words["yesterday"]}
    day = named.get(days, words["date"].format(day=moment.day, month=month[:3]))
    return f"{day} {moment:%H:%M}".strip()


def _duration(duration_s: float) -> str:
    hours, minutes = divmod(int(duration_s // 60), 60)
    text = f"{hours} h {minutes} min" if hours else f"{minutes} min"
    return text.replace(" ", "\N{NO-BREAK SPACE}")
