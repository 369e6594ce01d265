"""The unit of a price, as a column's name or a cell gives it, and which prices are absurd in it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

from bitcharge.errors import InputError
from bitcharge.tables.text import words

_SYMBOLS = {"€": "EUR", "£": "GBP", "$": "$"}
_CODE = re.compile(
    r"\b(eur|usd|gbp|chf|aud|cad|nzd|nok|sek|dkk|isk|pln|czk|huf|ron|bgn|jpy|krw|inr|idr)(?:os?)?\b"
)
_CENTS = re.compile(r"\b(cts?|(euro?)?(cents?|ct)|centimes?|pence|ore|rp|rappen|snt|[cp] kwh)\b")
_LIKE_THE_EURO = ("EUR", "USD", "GBP", "CHF", "AUD", "CAD", "NZD")

_HIGHEST_PRICE = 1000.0
"""Of a kWh, in a currency like the euro or in one that is not named."""
_HIGHEST_USUAL_PRICE = 20.0
"""Of a kWh, in a currency like the euro. Its markets are capped at a few thousand a MWh."""
_HIGHEST_IN_ANY_CURRENCY = 100_000.0
_SUSPICIOUS_PRICE = 5.0
_FIX = "name the column like price (ct/kWh) or price (EUR/MWh)"


@dataclass(frozen=True)
class Unit:
    currency: str = ""
    """Empty if the file names none."""
    in_cents: bool = False
    per_mwh: bool = False

    @classmethod
    def named_in(cls, text: str) -> "Unit":
        name = words(text)
        code = _CODE.search(name)
        symbol = next((each for mark, each in _SYMBOLS.items() if mark in text), "")
        in_cents = "¢" in text or _CENTS.search(name) is not None
        per_mwh = re.search(r"m ?wh\b|megawat", name) is not None
        return cls(code[1].upper() if code else symbol, in_cents, per_mwh)

    def per_kwh(self, price: float) -> float:
        return price / ((100 if self.in_cents else 1) * (1000 if self.per_mwh else 1))

    def __str__(self) -> str:
        money = "cents" if self.in_cents else self.currency or "prices"
        return f"{money} for a {'MWh' if self.per_mwh else 'kWh'}"


def names_unit(text: str) -> bool:
    return Unit.named_in(text) != Unit() or "kwh" in words(text)


def check_plausible(name: str, prices: Sequence[float], unit: Unit) -> list[str]:
    """Refuse absurd prices of a kWh. For doubtful ones, return a notice."""
    highest = max(prices, key=abs)
    usual = median(map(abs, prices))
    is_like_euro = unit.currency in _LIKE_THE_EURO
    most = _HIGHEST_PRICE if is_like_euro or not unit.currency else _HIGHEST_IN_ANY_CURRENCY
    if abs(highest) > most or (is_like_euro and usual > _HIGHEST_USUAL_PRICE):
        raise InputError(
            f"{name}: read as {unit}, a kWh would cost {highest:g}, which is absurd. "
            f"Correct the price, or {_FIX}."
        )
    if usual > _SUSPICIOUS_PRICE and (is_like_euro or not unit.currency):
        return [f"{name}: a kWh typically costs {usual:g}. If that is wrong, {_FIX}."]
    return []
