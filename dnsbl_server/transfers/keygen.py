"""Makes a TSIG key, and the lines that give it to each kind of server."""

import base64
import json
import secrets
from collections.abc import Sequence

from dnsbl_server.config.reader import key_of
from dnsbl_server.config.transfers import Algorithm, Right

# RFC 8945 section 8: a secret at least as long as the hash.
_SECRET_BYTES = {"hmac-sha384": 48, "hmac-sha512": 64}


def new_secret(algorithm: Algorithm) -> str:
    return base64.b64encode(secrets.token_bytes(_SECRET_BYTES.get(algorithm, 32))).decode()


def key_lines(name: str, algorithm: Algorithm, secret: str, may: Sequence[Right]) -> str:
    return f"""\
# dnsbl.toml
[{key_of("keys", name)}]
algorithm = "{algorithm}"
secret = "{secret}"
may = {json.dumps(list(may))}

# BIND: named.conf, or a file for dig -k and nsupdate -k
key "{name}" {{
    algorithm {algorithm};
    secret "{secret}";
}};

# Knot: knot.conf
key:
  - id: {name}
    algorithm: {algorithm}
    secret: {secret}

# NSD: nsd.conf
key:
    name: "{name}"
    algorithm: {algorithm}
    secret: "{secret}"
"""
