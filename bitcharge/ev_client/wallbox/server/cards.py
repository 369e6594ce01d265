"""The cards that may charge, from a file that is read again when it changes."""

import logging
import re
from collections.abc import Callable
from pathlib import Path

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.notices import Notices
from bitcharge.errors import InputError
from bitcharge.tables.text import MEGABYTE, decode, fold, quote, read_bytes
from bitcharge.words import counted

logger = logging.getLogger(__name__)

MAX_BYTES = MEGABYTE
MAX_CARD_CHARACTERS = 36
_QUOTES = "\"'\u201c\u201d\u201e\u2018\u2019"


def read_cards(path: Path) -> frozenset[str]:
    """One card to a line. What follows a #, a comma, a semicolon or a tab is a note."""
    cards = set()
    text = decode(read_bytes(path, MAX_BYTES), str(path)).content
    for number, line in enumerate(text.split("\n"), 1):
        card = fold(re.split("[#,;\t]", line.strip())[0].strip().strip(_QUOTES))
        if len(card) > MAX_CARD_CHARACTERS:
            raise InputError(
                f"{path}, line {number}: {quote(line)} is longer than a card's "
                f"{MAX_CARD_CHARACTERS} characters. Give one card to a line, and a # before a note."
            )
        cards.add(card)
    cards -= {"", "```"}
    logger.info("%s lists %s. All others are refused.", path, counted(len(cards), "card"))
    return frozenset(cards)


def admitted_by(path: Path | None) -> Callable[[str], bool]:
    """Tells whether a card may charge. With no file, any may."""
    return Cards(path).admits if path else lambda card: True


class Cards:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._notices = Notices()
        self._version = self._version_on_disk()
        self._cards = read_cards(path)

    def admits(self, card: str) -> bool:
        version = self._version_on_disk()
        if version != self._version:
            self._version = version
            try:
                self._cards = read_cards(self._path)
            except InputError as error:
                self._notices.warn(elapsed_s(), "%s The cards read before still hold.", error)
        return fold(card) in self._cards

    def _version_on_disk(self) -> tuple[int, ...]:
        try:
            found = self._path.stat()
        except OSError:
            return ()
        return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
