"""Access keys: a secret label just before the zone's name, as in `2.0.0.127.KEY.zone`.

A key stands for an ACL action, as a client's address does. A query without one meets ACLs of its
own, which is how a zone requires a key. Keys come from [access_keys] and from `aclkey` datasets.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from dnsbl_server.config import Config
from dnsbl_server.index import acl
from dnsbl_server.index.compiled import CompiledList
from dnsbl_server.index.packed import PackedTable, keys_of_names
from dnsbl_server.names import MAX_WIRE_LENGTH, to_wire


class AccessKey(NamedTuple):
    """The C engine reads these fields by position."""

    action: int  # as in an ACL
    text: bytes = b""
    counter: str = ""  # its row of counters; an `aclkey` dataset's keys have none
    rate_limit: int = 0


class Keys:
    def __init__(self, by_label: dict[bytes, AccessKey]) -> None:
        self.by_label = by_label  # in wire form
        # A query without a key then needs no look-up: an octet is shorter than any likely key.
        self.shortest = min(map(len, by_label), default=MAX_WIRE_LENGTH)


class KeyRing(NamedTuple):
    keys: Keys
    keyless_acls: tuple[PackedTable, ...] = ()
    # Whether a long label that is no key is refused. Otherwise a mistyped key would get NXDOMAIN
    # for every address, and its user would never find out.
    refuses_unknown: bool = False


KEY_COUNTER = "key "  # no zone's name has a space


def keys_by_zone(
    config: Config, files: Mapping[str, CompiledList], global_acls: Sequence[str]
) -> dict[str, Keys]:
    """The zones that have the same keys share them, since there may be thousands of each."""
    common: dict[bytes, AccessKey] = {}
    own: dict[str, dict[bytes, AccessKey]] = defaultdict(dict)
    for table in key_tables(files, global_acls):
        common |= _keys_in(table)
    for zone, settings in config.zones.items():
        for table in key_tables(files, settings.lists):
            own[zone] |= _keys_in(table)
    for name, one in config.access_keys.items():
        action = acl.REFUSE if one.revoked else acl.PASS
        key = AccessKey(action, b"", KEY_COUNTER + name, one.rate_limit)
        for keys in [common] if one.zones is None else [own[zone] for zone in one.zones]:
            keys[to_wire(one.key)] = key
    shared = Keys(common)
    return {zone: Keys(common | own[zone]) if zone in own else shared for zone in config.zones}


def key_tables(files: Mapping[str, CompiledList], names: Sequence[str]) -> list[PackedTable]:
    """The `aclkey` datasets. Their names are the keys, and their addresses the keyless ACL."""
    parts = [part for name in names if name in files for part in files[name].parts]
    return [part.table for part in parts if part.kind == "keys"]


def _keys_in(table: PackedTable) -> dict[bytes, AccessKey]:
    found = ((label, table.lookup_name(label)[1][0]) for label in keys_of_names(table))
    return {label: AccessKey(hit.code, hit.text) for label, hit in found}
