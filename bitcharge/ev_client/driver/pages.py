"""The driver's page and the signs: each one document that needs nothing from anywhere else."""

import base64
import hashlib
import re
import tomllib
from collections.abc import Collection, Sequence
from importlib.resources import files
from pathlib import Path

import jinja2
import segno

from bitcharge.errors import InputError
from bitcharge.ev_client.state.signs import issue_signs, read_signs

MAX_ENERGY_KWH = 500
MAX_STAY_DAYS = 14
LANGUAGES = ("en", "de")


def _asset(name: str) -> str:
    return files("bitcharge.ev_client.driver").joinpath("assets", name).read_text(encoding="utf-8")


def _digest(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"


WORDS = {
    language: {
        key: texts[language].format(max_kwh=MAX_ENERGY_KWH, max_days=MAX_STAY_DAYS)
        for key, texts in tomllib.loads(_asset("words.toml")).items()
    }
    for language in LANGUAGES
}
STYLE, SCRIPT = _asset("page.css"), _asset("page.js")
CONTENT_SECURITY_POLICY = (
    "default-src 'none'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
    f"frame-ancestors 'none'; style-src {_digest(STYLE)}; script-src {_digest(SCRIPT)}"
)
_TEMPLATES = jinja2.Environment(
    autoescape=True, undefined=jinja2.StrictUndefined, loader=jinja2.FunctionLoader(_asset)
)


def language_for(accepted: str) -> str:
    """The first of ours in an Accept-Language header, which browsers sort by preference."""
    asked = re.findall(r"(?:^|,)\s*([a-z]+)", accepted.lower())
    return next((language for language in asked if language in LANGUAGES), LANGUAGES[0])


def driver_page(bay: str | None, language: str) -> str:
    """Without a bay, it says that the link is not known."""
    return _TEMPLATES.get_template("page.html").render(
        bay=bay, language=language, words=WORDS[language], style=STYLE, script=SCRIPT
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
            file.write(
                _TEMPLATES.get_template("signs.html").render(links=links, codes=codes, words=WORDS)
            )
    except OSError as error:
        raise InputError(f"cannot write --signs {path}: {error.strerror}") from None
    return links


def _code(link: str) -> str:
    # Level Q still reads with a quarter of the code under dirt.
    return str(segno.make_qr(link, error="q").svg_inline(omitsize=True, light="#fff"))
