"""The languages that the pages speak, and their tables of words."""

import re
import tomllib

LANGUAGES = ("en", "de")

Words = dict[str, str]


def language_for(accepted: str) -> str:
    """The first of ours in an Accept-Language header, which browsers sort by preference."""
    asked = re.findall(r"(?:^|,)\s*([a-z]+)", accepted.lower())
    return next((language for language in asked if language in LANGUAGES), LANGUAGES[0])


def read_words(table: str) -> dict[str, Words]:
    """By language, from TOML with lines such as `bay.en = "Bay"` and `bay.de = "Stellplatz"`."""
    entries = tomllib.loads(table)
    return {
        language: {key: texts[language] for key, texts in entries.items()} for language in LANGUAGES
    }


def figure(value: float, decimals: int, language: str) -> str:
    """As in 1,234.5, or in German 1.234,5."""
    text = f"{value:,.{decimals}f}"
    return text.translate(str.maketrans(",.", ".,")) if language == "de" else text
