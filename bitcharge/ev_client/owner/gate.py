"""Who may use the owner's page. It can stop cars, and it shows when people come and go."""

import base64
import hmac
import ipaddress
import socket
from http import HTTPStatus
from typing import NamedTuple

from aiohttp import web

from bitcharge.ev_client.runtime.settings import OwnerSettings
from bitcharge.ev_client.web.allowance import Allowance
from bitcharge.ev_client.web.listener import is_cross_site

GUESSES_AT_ONCE = 20
GUESS_EVERY_S = 3.0


class Refusal(NamedTuple):
    status: HTTPStatus
    error: str
    message: str


OTHER_HOST = Refusal(
    HTTPStatus.FORBIDDEN,
    "other_host",
    "This page is not served under that name. Use its address, or add the name with --owner-dns.",
)
OTHER_SITE = Refusal(HTTPStatus.FORBIDDEN, "other_site", "This request came from another website.")
NO_PASSWORD = Refusal(HTTPStatus.UNAUTHORIZED, "password", "Give --owner-password, as any user.")
TOO_MANY_GUESSES = Refusal(
    HTTPStatus.TOO_MANY_REQUESTS, "too_often", "Too many wrong passwords. Try again in a minute."
)


class Gate:
    def __init__(self, settings: OwnerSettings) -> None:
        self._password = settings.password
        self._guesses = Allowance(GUESSES_AT_ONCE, GUESS_EVERY_S)
        self._proxied_names = [_without_port(name) for name in settings.host_names]
        machine = socket.gethostname().lower()
        self._names = {"localhost", settings.listen_host.lower(), *self._proxied_names}
        if settings.password:
            self._names |= {machine, f"{machine}.local"}

    def refusal(self, request: web.BaseRequest, now_s: float) -> Refusal | None:
        """A wrong password is counted against the address that it came from."""
        if not self._is_our_name(request.headers.get("Host", "localhost")):
            return OTHER_HOST
        # A link from another website may open the page. Such a request has no origin.
        is_link = request.method in ("GET", "HEAD") and "Origin" not in request.headers
        if not is_link and is_cross_site(request, self._proxied_names):
            return OTHER_SITE
        if self._password is None:
            return None
        given = _password_in(request.headers.get("Authorization", ""))
        if given is None:
            return NO_PASSWORD
        address = request.remote or ""
        if self._guesses.is_spent(address, now_s):
            return TOO_MANY_GUESSES
        if hmac.compare_digest(given, self._password.encode(errors="surrogateescape")):
            return None
        self._guesses.spend(address, now_s)
        return NO_PASSWORD

    def _is_our_name(self, host: str) -> bool:
        """Another website can point its own name at this machine, and is then the same origin."""
        name = _without_port(host)
        try:
            address = ipaddress.ip_address(name)
        except ValueError:
            return name in self._names
        return address.is_loopback or self._password is not None


def _without_port(host: str) -> str:
    if host.startswith("["):
        return host[1:].partition("]")[0]
    return host.partition(":")[0].lower().removesuffix(".")


def _password_in(header: str) -> bytes | None:
    scheme, _, credentials = header.partition(" ")
    if scheme.lower() != "basic":
        return None
    try:
        return base64.b64decode(credentials).partition(b":")[2]
    except ValueError:
        return None
