"""The kept sessions by the month: their totals, and their CSV. All in this machine's time zone."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import islice
from typing import NamedTuple, Self

from bitcharge.ev_client.state.archive import KeptSession

COLUMNS = ("arrival", "departure", "energy_kwh", "bay", "card", "estimated")
ROWS_AT_ONCE = 500
# A spreadsheet runs a cell that begins with - = + or @ as a formula.
_BEFORE_A_FORMULA = re.compile(r'(?:^|[,;])(?=[\s"]*[-=+@])')


class Month(NamedTuple):
    year: int
    number: int

    @classmethod
    def parse(cls, text: str) -> Self | None:
        match = re.fullmatch(r"(2\d{3})-(0[1-9]|1[0-2])", text, re.ASCII)
        return cls(int(match[1]), int(match[2])) if match else None

    @classmethod
    def at(cls, unix_s: float) -> Self:
        moment = datetime.fromtimestamp(unix_s)
        return cls(moment.year, moment.month)

    def __str__(self) -> str:
        return f"{self.year}-{self.number:02}"

    def later_by(self, months: int) -> "Month":
        year, index = divmod(12 * self.year + self.number - 1 + months, 12)
        return Month(year, index + 1)

    @property
    def start_s(self) -> float:
        return datetime(self.year, self.number, 1).timestamp()

    @property
    def end_s(self) -> float:
        return self.later_by(1).start_s


class Total(NamedTuple):
    sessions: int = 0
    energy_wh: float = 0.0
    estimates: int = 0
    """How many of the sessions have only an estimate of their energy."""
    cost: float = 0.0
    priced: int = 0
    """How many of them have a cost."""

    def plus(self, session: KeptSession) -> "Total":
        energy_wh = self.energy_wh + session.energy_wh
        estimates = self.estimates + session.is_estimate
        cost = self.cost + (session.cost or 0.0)
        priced = self.priced + (session.cost is not None)
        return Total(self.sessions + 1, energy_wh, estimates, cost, priced)


class Totals(NamedTuple):
    whole: Total
    by_bay: dict[str, Total]
    by_card: dict[str, Total]
    """Sessions with no card are under ""."""


def totals_of(sessions: Iterable[KeptSession]) -> Totals:
    whole = Total()
    by_bay: dict[str, Total] = {}
    by_card: dict[str, Total] = {}
    spellings: dict[str, str] = {}
    for session in sessions:
        whole = whole.plus(session)
        by_bay[session.bay] = by_bay.get(session.bay, Total()).plus(session)
        # OCPP ignores the case of a card's id.
        card = spellings.setdefault(session.card.lower(), session.card)
        by_card[card] = by_card.get(card, Total()).plus(session)
    return Totals(whole, _in_order(by_bay), _in_order(by_card))


def as_csv(
    sessions: Iterable[KeptSession],
    bays: Iterable[str],
    with_semicolons: bool = False,
    with_cost: bool = False,
) -> Iterator[bytes]:
    """In pieces. With semicolons the decimals have a comma, as a German spreadsheet expects."""
    columns = (*COLUMNS, "cost") if with_cost else COLUMNS
    rows = (_row(session, with_semicolons)[: len(columns)] for session in sessions)
    first = _csv_text([columns, *islice(rows, ROWS_AT_ONCE)], with_semicolons)
    # Only by its byte-order mark does Excel know UTF-8. Other readers stumble over that.
    is_plain = first.isascii() and "".join(bays).isascii()
    yield first.encode("utf-8" if is_plain else "utf-8-sig")
    while text := _csv_text(islice(rows, ROWS_AT_ONCE), with_semicolons):
        yield text.encode()


def _row(session: KeptSession, with_decimal_comma: bool) -> tuple[str, ...]:
    energy_kwh = f"{session.energy_wh / 1000:.3f}"
    cost = "" if session.cost is None else f"{session.cost:.4f}"
    return (
        _local_time(session.arrived_s),
        _local_time(session.left_s),
        energy_kwh.replace(".", ",") if with_decimal_comma else energy_kwh,
        _as_text(session.bay),
        _as_text(session.card),
        "yes" if session.is_estimate else "no",
        cost.replace(".", ",") if with_decimal_comma else cost,
    )


def _csv_text(rows: Iterable[tuple[str, ...]], with_semicolons: bool) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=";" if with_semicolons else ",").writerows(rows)
    return text.getvalue()


def _local_time(unix_s: float) -> str:
    return datetime.fromtimestamp(round(unix_s)).astimezone().isoformat(" ")


def _as_text(cell: str) -> str:
    """Also after a separator that another country's spreadsheet would split the line at."""
    printable = "".join(each if each.isprintable() else " " for each in cell)
    return _BEFORE_A_FORMULA.sub(r"\g<0>'", printable)


def _in_order(totals: dict[str, Total]) -> dict[str, Total]:
    """So that bay 2 comes before bay 10."""

    def key(name: str) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name)

    return {name: totals[name] for name in sorted(totals, key=key)}
