"""Which connections count as our wallbox: OCPP's security profiles 1 and 2."""

import base64
import contextlib
import hmac
import ssl
from urllib.parse import unquote

from bitcharge.errors import InputError
from bitcharge.ev_client.wallbox.settings import WallboxSettings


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


def tls_context(settings: WallboxSettings) -> ssl.SSLContext | None:
    if settings.tls_cert is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        # With a password given, an encrypted key fails here instead of prompting for one.
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
    except OSError as error:
        key = f" with --tls-key {settings.tls_key}" if settings.tls_key else " without --tls-key"
        reason = "not a matching pair" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(
            f"cannot use --tls-cert {settings.tls_cert}{key}: {reason}. "
            "Give a PEM certificate and its unencrypted PEM key."
        ) from error
    return context
