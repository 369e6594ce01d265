"""A page is one document that needs nothing from anywhere else: its style and script are in it."""

import base64
import hashlib
from functools import partial
from importlib.resources import files

import jinja2


def asset(package: str, name: str) -> str:
    """The text of a file in a package. `name` may have folders."""
    return files(package).joinpath(name).read_text(encoding="utf-8")


def templates(package: str) -> jinja2.Environment:
    """Those of a package, in which every value is escaped."""
    loader = jinja2.FunctionLoader(partial(asset, package))
    return jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, loader=loader)


def content_security_policy(style: str, script: str) -> str:
    """Allows this style and this script, and requests back to where the page came from."""
    return (
        "default-src 'none'; connect-src 'self'; img-src data:; base-uri 'none'; "
        f"form-action 'none'; style-src {_digest(style)}; script-src {_digest(script)}"
    )


def _digest(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
