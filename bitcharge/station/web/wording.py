"""The page's words and figures, in one language."""

from datetime import datetime

from bitcharge.common.pages import document
from bitcharge.common.pages.language import figure, read_words
from bitcharge.common.site.loads import LINES, TOTAL, UNEVEN
from bitcharge.station.protocol.status import LimitStatus, Status

WORDS = read_words(document.asset("bitcharge.station.web", "words.toml"))


class Wording:
    def __init__(self, language: str) -> None:
        self.language = language

    def __call__(self, key: str, *values: object) -> str:
        return WORDS[self.language][key].format(*values)

    def count(self, number: float) -> str:
        return figure(number, 0, self.language)

    def kw(self, power_w: int) -> str:
        return figure(power_w / 1000, 1 if power_w < 1_000_000 else 0, self.language)

    def tenths(self, number: float) -> str:
        """With a decimal only where it has one."""
        return figure(number, 0 if round(number, 1) % 1 == 0 else 1, self.language)

    def price(self, price: float, decimals: int = 3) -> str:
        return figure(price, decimals, self.language)

    def day_and_time(self, moment: datetime) -> str:
        return f"{self('weekdays').split()[moment.weekday()]} {moment:%H:%M}"

    def of_limit(self, limit: LimitStatus, power_w: int) -> str:
        """In the limit's own unit."""
        return self.tenths(power_w / limit.unit_w)

    def name(self, status: Status, limit: LimitStatus) -> str:
        if not limit.circuit:
            return self("the_operator" if status.is_the_operator_s(limit) else "the_capacity")
        if limit.part in UNEVEN:
            return self("imbalance_of", limit.circuit, LINES[UNEVEN.index(limit.part)])
        if limit.part == TOTAL:
            return self("total_of", limit.circuit)
        return f"{limit.circuit} {limit.part}"
