"""How an EV tells real bays from peers that the station has invented.

An authority certifies each charger's signing key. The charger signs each masking key that it
uses, for one run of a station. The two together are its *credential*.
"""

from typing import NamedTuple

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

SIGNER_BYTES = 32
CERTIFICATE_BYTES = SIGNER_BYTES + 64
CREDENTIAL_BYTES = CERTIFICATE_BYTES + 64

_CERTIFICATE_LABEL = b"bitcharge certificate 1"
_KEY_LABEL = b"bitcharge masking key 1"


def public_of(secret: bytes) -> bytes:
    return Ed25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw()


class Identity(NamedTuple):
    secret: bytes
    certificate: bytes
    """The public half of `secret`, and the authority's signature on it."""
    authority: bytes
    """Its public key."""

    @classmethod
    def issue(cls, secret: bytes, authority_secret: bytes) -> "Identity":
        signer = public_of(secret)
        signature = _sign(authority_secret, _CERTIFICATE_LABEL + signer)
        return cls(secret, signer + signature, public_of(authority_secret))

    @property
    def signer(self) -> bytes:
        return self.certificate[:SIGNER_BYTES]

    def credential(self, run: bytes, key: bytes) -> bytes:
        return self.certificate + _sign(self.secret, _KEY_LABEL + run + key)

    def signer_of(self, credential: bytes, run: bytes, key: bytes) -> bytes | None:
        """The charger that vouches for a masking key, if our own authority has certified it."""
        signer, signature = credential[:SIGNER_BYTES], credential[SIGNER_BYTES:CERTIFICATE_BYTES]
        try:
            _verify(self.authority, signature, _CERTIFICATE_LABEL + signer)
            _verify(signer, credential[CERTIFICATE_BYTES:], _KEY_LABEL + run + key)
        except (InvalidSignature, ValueError):
            return None
        return signer


def _sign(secret: bytes, text: bytes) -> bytes:
    return Ed25519PrivateKey.from_private_bytes(secret).sign(text)


def _verify(public: bytes, signature: bytes, text: bytes) -> None:
    Ed25519PublicKey.from_public_bytes(public).verify(signature, text)
