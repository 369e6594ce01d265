"""Which connections count as our wallboxes: OCPP's security profiles 1 and 2."""

import base64
import contextlib
import hmac
import ssl
from collections.abc import Collection
from pathlib import Path
from urllib.parse import unquote

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.notices import Notices
from bitcharge.errors import InputError
from bitcharge.ev_client.wallbox.settings import WallboxSettings
from bitcharge.tables.text import MEGABYTE, decode, quote, read_bytes
from bitcharge.tables.toml import parse_toml

# Those of OCPP's security profiles that Python leaves out, as they lack forward secrecy.
RSA_CIPHERS = ("AES128-GCM-SHA256", "AES256-GCM-SHA384")
_PASSWORD_EXAMPLE = 'Write a line for each box, such as garage = "its password".'
_TLS_ADVICE = {
    "NO_SHARED_CIPHER": "If it offers only TLS_RSA ciphers, give --tls-rsa and an RSA certificate.",
    "HTTP_REQUEST": "Its URL must start with wss://.",
    "UNSUPPORTED_PROTOCOL": "It needs firmware with TLS 1.2 or later.",
}


def box_id_of(path: str) -> str:
    return unquote(path.partition("?")[0].rstrip("/").rpartition("/")[2])


def has_password(headers: list[str], box_id: str, password: str) -> bool:
    """Check the Authorization headers for basic authentication with the box's id as user."""
    scheme, _, encoded = (headers[0] if len(headers) == 1 else "").partition(" ")
    try:
        given = base64.b64decode(encoded)
    except ValueError:
        return False
    secrets = [password.encode(errors="surrogateescape")]
    # OCPP 1.6 has the key entered in hexadecimal, and many boxes then send its bytes.
    with contextlib.suppress(ValueError):
        secrets.append(bytes.fromhex(password))
    user = box_id.encode(errors="surrogateescape") + b":"
    matches = [hmac.compare_digest(given, user + secret) for secret in secrets if secret]
    return scheme.lower() == "basic" and any(matches)


def read_passwords(path: Path | None, box_ids: Collection[str] = ()) -> dict[str, str]:
    """Each of `box_ids` needs one."""
    if path is None:
        return {}
    content = decode(read_bytes(path, MEGABYTE), str(path)).content
    passwords = parse_toml(content, str(path), _PASSWORD_EXAMPLE)
    for box_id, password in passwords.items():
        if not isinstance(password, str) or not password:
            raise InputError(f"{path}: {quote(box_id)} has no password. {_PASSWORD_EXAMPLE}")
    missing = [each for each in box_ids if each not in passwords]
    if missing:
        raise InputError(f"{path} has no password for {quote(missing[0])}. {_PASSWORD_EXAMPLE}")
    return passwords


def tls_context(settings: WallboxSettings, notices: Notices) -> ssl.SSLContext | None:
    if settings.tls.cert is None:
        return None

    class Telling(ssl.SSLObject):
        """asyncio drops a connection whose handshake fails, and says nothing."""

        def do_handshake(self) -> None:
            try:
                super().do_handshake()
            except ssl.SSLError as error:
                if not isinstance(error, ssl.SSLWantReadError | ssl.SSLWantWriteError):
                    advice = _TLS_ADVICE.get(error.reason, "Check that it trusts --tls-cert.")
                    reason = str(error.reason).lower().replace("_", " ")
                    notices.warn(
                        elapsed_s(), f"A wallbox's TLS handshake failed: {reason}. {advice}"
                    )
                raise

    class TellingContext(ssl.SSLContext):
        sslobject_class = Telling

    context = TellingContext(ssl.PROTOCOL_TLS_SERVER)
    if settings.tls.rsa:
        usual = [cipher["name"] for cipher in context.get_ciphers()]
        context.set_ciphers(":".join((*usual, *RSA_CIPHERS)))
    try:
        # With a password given, an encrypted key fails here instead of prompting for one.
        context.load_cert_chain(settings.tls.cert, settings.tls.key, password="")
    except OSError as error:
        key = f" with --tls-key {settings.tls.key}" if settings.tls.key else " without --tls-key"
        reason = "not a matching pair" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(
            f"cannot use --tls-cert {settings.tls.cert}{key}: {reason}. "
            "Give a PEM certificate and its unencrypted PEM key."
        ) from error
    return context
