"""The driver's page and the signs."""

import math
from collections.abc import Collection, Sequence
from pathlib import Path

import segno

from bitcharge.common.pages import document
from bitcharge.common.pages.language import read_words
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.bay_rules import MAX_ENERGY_KWH
from bitcharge.ev_client.state.signs import issue_signs, read_signs

MAX_STAY_DAYS = 14
PACKAGE = "bitcharge.ev_client.driver"

WORDS = {
    language: {
        key: text.format(max_kwh=MAX_ENERGY_KWH, max_days=MAX_STAY_DAYS)
        for key, text in words.items()
    }
    for language, words in read_words(document.asset(PACKAGE, "assets/words.toml")).items()
}
STYLE = document.asset(PACKAGE, "assets/page.css")
SCRIPT = document.asset(PACKAGE, "assets/page.js")
CONTENT_SECURITY_POLICY = document.content_security_policy(STYLE, SCRIPT)
_TEMPLATES = document.templates(PACKAGE)


def driver_page(bay: str | None, language: str, kept_days: float = 0.0) -> str:
    """Without a bay, it says that the link is not known."""
    return _TEMPLATES.get_template("assets/page.html").render(
        bay=bay,
        language=language,
        words=WORDS[language],
        kept_days=math.ceil(kept_days),
        style=STYLE,
        script=SCRIPT,
    )


def write_signs(
    path: Path, url: str, folder: Path, bays: Sequence[str], replaced: Collection[str] = ()
) -> dict[str, str]:
    """Return each bay's link. Nothing is replaced unless the page can be written."""
    if unknown := [bay for bay in replaced if bay not in bays]:
        raise InputError(f"--new-sign: {unknown[0]!r} is not one of the bays of this ev-client")
    if path.is_file() and path.stat().st_size and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--signs would overwrite {path}. Give a name such as signs.html.")
    read_signs(folder)
    try:
        path.touch(0o600)
        with path.open("a", encoding="utf-8") as file:
            secrets = issue_signs(folder, bays, replaced)
            links = {bay: f"{url}/{secret}" for bay, secret in secrets.items()}
            codes = {bay: _code(link) for bay, link in links.items()}
            file.truncate(0)
            template = _TEMPLATES.get_template("assets/signs.html")
            file.write(template.render(links=links, codes=codes, words=WORDS))
    except OSError as error:
        raise InputError(f"cannot write --signs {path}: {error.strerror}") from None
    return links


def _code(link: str) -> str:
    # Level Q still reads with a quarter of the code under dirt.
    return str(segno.make_qr(link, error="q").svg_inline(omitsize=True, light="#fff"))
