"""The Ed25519 keys with which sites sign. A key file is PKCS #8 in PEM, as OpenSSL writes it.

`cryptography` is imported late, so that sites that use no keys can do without it.
"""

import base64
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from dnsbl_server.config.federation import KEY_PREFIX
from dnsbl_server.errors import DnsblError
from dnsbl_server.textfile import read_text

if TYPE_CHECKING:
    from types import ModuleType

    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

_SERVICE_GROUP = "dnsbl"
_MAX_FILE_BYTES = 4096


class SigningKey:
    def __init__(self, path: Path) -> None:
        ed25519 = require_library()
        from cryptography.exceptions import UnsupportedAlgorithm
        from cryptography.hazmat.primitives import serialization as forms

        key = None
        with suppress(ValueError, TypeError, UnsupportedAlgorithm):  # TypeError: a passphrase
            key = forms.load_pem_private_key(read_text(path, limit=_MAX_FILE_BYTES).encode(), None)
        if not isinstance(key, ed25519.Ed25519PrivateKey):
            raise DnsblError(
                f"{path}: not an Ed25519 private key in PEM without a passphrase,"
                " such as `dnsbl key site` makes"
            )
        self._key: Ed25519PrivateKey = key
        raw = self._key.public_key().public_bytes(forms.Encoding.Raw, forms.PublicFormat.Raw)
        self.public = KEY_PREFIX + base64.b64encode(raw).decode()

    def sign(self, message: bytes) -> bytes:
        return self._key.sign(message)


def verifies(public: str, signature: bytes, message: str) -> bool:
    ed25519 = require_library()
    from cryptography.exceptions import InvalidSignature

    raw = base64.b64decode(public.removeprefix(KEY_PREFIX))
    try:
        ed25519.Ed25519PublicKey.from_public_bytes(raw).verify(signature, message.encode())
    except InvalidSignature:
        return False
    return True


def create(path: Path) -> None:
    """Writes a new key, never over a file. Made by root, it can be read by the service's group."""
    key = require_library().Ed25519PrivateKey.generate()
    from cryptography.hazmat.primitives import serialization as forms

    pem = key.private_bytes(forms.Encoding.PEM, forms.PrivateFormat.PKCS8, forms.NoEncryption())
    try:
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(pem)
            file.flush()
            os.fsync(file.fileno())
        if os.geteuid() == 0:
            with suppress(LookupError):
                shutil.chown(path, group=_SERVICE_GROUP)
                path.chmod(0o640)
    except OSError as error:
        raise DnsblError(f"{path}: cannot write it: {error.strerror}") from None


def require_library() -> "ModuleType":
    try:
        from cryptography.hazmat.primitives.asymmetric import ed25519
    except ImportError:
        raise DnsblError(
            "signing_keys and public_keys need the package cryptography: install the `ldap` extra"
            " with `pip install '.[ldap]'` in the source tree"
        ) from None
    return ed25519
