"""Who is asking, and what that lets them have: ACLs and access keys.

native/engine/keys.c does the same, faster.
"""

from typing import NamedTuple

from dnsbl_server.config.access_keys import MIN_KEY_LENGTH
from dnsbl_server.index import acl
from dnsbl_server.index.keys import AccessKey
from dnsbl_server.index.protocol import Hit
from dnsbl_server.index.zone import Zone, ZoneTable
from dnsbl_server.names import suffixes
from dnsbl_server.targets import Network


class Access(NamedTuple):
    zone: Zone | None
    relative: bytes = b""  # the name within the zone, without the key
    key: AccessKey | None = None
    action: Hit | None = None  # None: answer as usual


def access_to(zone_table: ZoneTable, name: bytes, client: Network) -> Access:
    zone = zone_table.find(name)
    action = acl.decide((*zone_table.acls, *(zone.acls if zone else ())), client)
    if zone is None:
        return Access(None, action=action)
    relative = name[: len(name) - len(zone.origin)]
    if (ring := zone.keys) is None or not relative:
        return Access(zone, relative, action=action)
    *_, label = filter(None, suffixes(relative))
    if key := ring.keys.by_label.get(label):
        name = relative.removesuffix(label) + zone.origin
        # In `NAME.subzone.KEY.zone`, the subzone shows only once the key is out of the way.
        if (inner := zone_table.find(name)) and inner.apex == zone.apex:
            zone = inner
        relative = name[: len(name) - len(zone.origin)]
        return Access(zone, relative, key, acl.lowest(action, Hit(key.action, key.text)))
    if relative not in zone.open_names:
        looks_like_key = len(label) > MIN_KEY_LENGTH and label not in zone.nodes.by_name
        unknown = Hit(acl.REFUSE, b"") if ring.refuses_unknown and looks_like_key else None
        action = acl.lowest(action, unknown, acl.decide(ring.keyless_acls, client))
    return Access(zone, relative, action=action)
