"""Signs and verifies messages (RFC 8945). dnspython computes every MAC."""

import hmac
import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import dns.name
import dns.rdata
import dns.tsig
from dns.rcode import BADKEY, BADSIG, BADTIME, BADTRUNC, Rcode
from dns.rdataclass import ANY
from dns.rdatatype import TSIG
from dns.rdtypes.ANY.TSIG import TSIG as Signature

from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.names import to_text
from dnsbl_server.records import Record
from dnsbl_server.transfers import wire

log = logging.getLogger(__name__)

FUDGE_SECONDS = 300
_MAX_UNSIGNED_IN_A_ROW = 99  # section 5.3.1
_ERROR_NAMES = {BADSIG: "BADSIG", BADKEY: "BADKEY", BADTIME: "BADTIME", BADTRUNC: "BADTRUNC"}
_sign: Any = dns.tsig.sign  # neither has annotations
_new_signature: Any = Signature


class SignatureError(DnsblError):
    pass


def read_key(config: Config, name: str) -> dns.tsig.Key:
    settings = config.keys[name]
    return dns.tsig.Key(name, settings.read_secret(), settings.algorithm)


class Keyring:
    """Reads a key whenever it is used, so that a new secret in its file takes effect at once."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._problems: dict[str, str] = {}
        for name in config.keys:
            self.get(name)  # so that a problem is logged at the start

    def get(self, name: str) -> dns.tsig.Key | None:
        try:
            key = read_key(self._config, name) if name in self._config.keys else None
        except DnsblError as error:
            if self._problems.get(name) != str(error):
                log.error("the key %s cannot be used: %s", name, error)
            self._problems[name] = str(error)
            return None
        self._problems.pop(name, None)
        return key


class Signer:
    """Signs a request, or each of the replies to one. Without a key it changes nothing."""

    def __init__(self, key: dns.tsig.Key | None, request_mac: bytes = b"") -> None:
        self.key, self.mac = key, request_mac
        self._context = None

    def sign(self, packet: bytes, now: int, error: int = 0, other: bytes = b"") -> bytes:
        if self.key is None:
            return packet
        number = int.from_bytes(packet[:2])
        blank = _new_signature(
            ANY, TSIG, self.key.algorithm, now, FUDGE_SECONDS, b"", number, Rcode(error), other
        )
        signature, self._context = _sign(
            packet, self.key, blank, now, self.mac, self._context, True
        )
        self.mac = signature.mac
        return _appended(packet, self.key.name.to_digestable(), signature)


class Verdict(NamedTuple):
    """What a request's signature shows."""

    key_name: str
    key: dns.tsig.Key | None  # None unless the MAC is right
    signature: Signature
    error: int = 0
    problem: str = ""

    def refusal(self, request: wire.Message, reply: bytes, now: int) -> bytes:
        """Adds the error to a reply, which is signed only if the request's MAC was right."""
        if self.key is None:
            assert request.signature
            unsigned = self.signature.replace(mac=b"", error=self.error, other=b"")
            return _appended(reply, request.signature.owner + b"\0", unsigned)
        signer = Signer(self.key, self.signature.mac)
        if self.error == BADTIME:  # the client's time, so that it can verify this; and ours
            return signer.sign(reply, self.signature.time_signed, self.error, now.to_bytes(6))
        return signer.sign(reply, now, self.error)


def judge(
    request: wire.Message, find_key: Callable[[str], dns.tsig.Key | None], now: int
) -> Verdict:
    """The checks of section 5.2, in its order."""
    assert request.signature
    name, signature = to_text(request.signature.owner), _signature(request)
    key = find_key(name)
    if key is None or key.name.to_digestable()[:-1] != request.signature.owner:
        return Verdict(name, None, signature, BADKEY, "BADKEY, there is no such key")
    if key.algorithm != signature.algorithm:
        return Verdict(name, None, signature, BADKEY, f"BADKEY, its algorithm is {key.algorithm}")
    expected: bytes = _sign(request.unsigned, key, signature, signature.time_signed)[0].mac
    if not max(10, len(expected) // 2) <= len(signature.mac) <= len(expected):
        raise wire.MalformedError(f"a MAC of {len(signature.mac)} bytes is not allowed")
    if not hmac.compare_digest(expected[: len(signature.mac)], signature.mac):
        return Verdict(name, None, signature, BADSIG, "BADSIG, the secrets differ")
    if (skew := abs(signature.time_signed - now)) > min(signature.fudge, FUDGE_SECONDS):
        return Verdict(name, key, signature, BADTIME, f"BADTIME, the clocks differ by {skew} s")
    if len(signature.mac) < len(expected):
        return Verdict(name, key, signature, BADTRUNC, "BADTRUNC, the MAC is truncated")
    return Verdict(name, key, signature)


class Verifier:
    """Checks the replies to a request that `signer` has signed."""

    def __init__(self, signer: Signer) -> None:
        self._key, self._request_mac = signer.key, signer.mac
        self._context: Any = None
        self._unsigned = 0

    def check(self, reply: wire.Message, now: int) -> None:
        if self._key is None:
            return
        if reply.signature is None:
            self._unsigned += 1
            if self._context is None or self._unsigned > _MAX_UNSIGNED_IN_A_ROW:
                raise SignatureError(
                    f"the reply ({Rcode.to_text(Rcode(reply.rcode))}) is not signed"
                )
            self._context.update(reply.packet)
            return
        signature, name = _signature(reply), self._key.name.to_text(omit_final_dot=True)
        if signature.error:
            error = _ERROR_NAMES.get(signature.error, signature.error)
            raise SignatureError(f"it answers {error} to the key {name}")
        expected, self._context = _sign(
            reply.unsigned,
            self._key,
            signature,
            signature.time_signed,
            self._request_mac,
            self._context,
            True,
        )
        same_key = reply.signature.owner + b"\0" == self._key.name.to_digestable()
        if not (same_key and hmac.compare_digest(expected.mac, signature.mac)):
            raise SignatureError(f"the reply's signature is not that of the key {name}")
        if (skew := abs(signature.time_signed - now)) > signature.fudge:
            raise SignatureError(f"the clocks differ by {skew} s")
        self._unsigned = 0

    def check_end(self) -> None:
        if self._unsigned:
            raise SignatureError("the last message is not signed")


def _signature(message: wire.Message) -> Signature:
    assert message.signature
    _, rclass, (_, ttl, data) = message.signature
    if rclass != ANY or ttl or not data:
        raise wire.MalformedError("a signature is malformed")
    signature = dns.rdata.from_wire(ANY, TSIG, data, 0, len(data))
    assert isinstance(signature, Signature)
    return signature


def _appended(packet: bytes, owner: bytes, signature: dns.rdata.Rdata) -> bytes:
    record = wire.record_bytes(Record(TSIG, 0, signature.to_digestable()), ANY)
    return wire.with_additional(packet, 1) + owner + record
