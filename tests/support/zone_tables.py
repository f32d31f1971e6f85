"""Seeded random zones and queries, crowded into a few blocks so that they meet often."""

import ipaddress
import struct
from dataclasses import replace
from pathlib import Path

from dnsbl_server.config import Config
from dnsbl_server.config.access_keys import AccessKeySettings
from dnsbl_server.config.lists import ListSettings
from dnsbl_server.config.server import ServerSettings
from dnsbl_server.config.values import Endpoint
from dnsbl_server.config.zones import ZoneSettings
from dnsbl_server.index import acl
from dnsbl_server.index.compiled import CompiledList, Part, from_image, to_image
from dnsbl_server.index.conditions import Condition
from dnsbl_server.index.live import LiveList
from dnsbl_server.index.mirror import Mirror
from dnsbl_server.index.nodes import Nodes
from dnsbl_server.index.packed import small_table
from dnsbl_server.index.plan import Plan, ServerMode
from dnsbl_server.index.protocol import FOREVER, Hit
from dnsbl_server.index.zone_table import build_zone_table
from dnsbl_server.names import to_wire
from dnsbl_server.nameserver.counters import Counters
from dnsbl_server.nameserver.fastpath import load_engine
from dnsbl_server.native._engine import Engine
from dnsbl_server.records import CNAME, MX, A, Record, Soa, ns_record, txt_record
from dnsbl_server.targets import Network, parse_network

NOW = 1_800_000_000
ZONES = ["bl.test", "sub.bl.test", "files.test", "both.files.test", "copy.test", "broken.test"]
CLIENTS = [parse_network(f"203.0.113.{n}") for n in range(8)] + [parse_network("2001:db8::53")]
KEYS = {"all": "a" * 16, "some": "s" * 32, "gone": "g" * 20}
_DATASET_KEYS = ["ignored", "refused", "empty", "passed", "listed"]
_OCTETS = [0, 0, 1, 2, 2, 127, 128, 255]
_GROUPS = [0, 0, 0, 1, 0x2001, 0xDB8, 0xFFFF, 0x8000]
_LABELS = ["a", "b", "example", "test", "invalid", "ns", "1", "0"]
_TEXTS = [b"", b"listed", b"see \0 and \0", b"\0", b"x" * 250 + b"\0", "café".encode()]


def random_address(rng):
    if rng.random() < 0.6:
        return Network.unpack(bytes(rng.choices(_OCTETS, k=4)))
    groups = [rng.choice([0x2001, 0x2001, 0x1002, 0, 0xFFFF]), *rng.choices(_GROUPS, k=7)]
    address = Network.unpack(struct.pack("!8H", *groups))
    return parse_network(str(address))  # unmaps it, if it happens to be mapped


def random_network(rng):
    address = random_address(rng)
    lengths = [8, 9, 16, 23, 24, 25, 31, 32, 32, 32]
    return address.widened(
        rng.choice(lengths if address.version == 4 else [*lengths, 48, 64, 127, 128])
    )


def random_hit(rng):
    return Hit(0x7F000000 + rng.randint(2, 6), rng.choice(_TEXTS))


def random_rows(rng, count):
    """Rows for a live list, some expired and some for the same network."""
    return [
        (
            random_network(rng).key,
            *random_hit(rng)[:2],
            rng.choice([None, None, 0, 77]),
            rng.choice([FOREVER, NOW - 1, NOW, NOW + 1, NOW + 50]),
        )
        for _ in range(count)
    ]


def random_entries(rng, count, key=random_network, conditions=False):
    """Entries for a packed table, with exclusions, several answers and conditions."""

    def answer():
        condition = Condition(*rng.choices([0, NOW, NOW + 1, FOREVER], k=2)).as_hit()
        return [*[condition] * (conditions and rng.random() < 0.2), random_hit(rng)]

    return {
        key(rng): tuple(hit for _ in range(rng.choice([0, 1, 1, 1, 3])) for hit in answer())
        for _ in range(count)
    }


def random_domain(rng):
    return to_wire(".".join(rng.choices(_LABELS, k=rng.randint(1, 4))))


def random_zone_table(rng):
    def live(count):
        made = LiveList()
        made.add(random_rows(rng, count))
        return made

    def compiled(*parts):
        return from_image(to_image(CompiledList(parts, 1, NOW, (0x7F000009,))))

    def table():
        return small_table(random_entries(rng, rng.choice([0, 5, 40]), conditions=True))

    names = small_table({}, *(random_entries(rng, 12, random_domain, True) for _ in range(2)))
    actions = [acl.IGNORE, acl.REFUSE, acl.EMPTY, acl.PASS, 0x7F0000FE]
    guard = small_table({c: (Hit(a, b"you: \0"),) for c, a in zip(CLIENTS, actions, strict=False)})
    keyless = (Hit(rng.choice([*actions, acl.PASS, acl.PASS]), b"no key: \0"),)
    keys = small_table(
        {Network(version, 0, 0): keyless for version in (4, 6)},
        {to_wire(k): (Hit(a, b"key of \0"),) for k, a in zip(_DATASET_KEYS, actions, strict=True)},
    )
    records = (
        (to_wire("a.b"), Record(A, 0, bytes(4))),
        (b"", Record(MX, 5, b"\0\1\0")),
        (to_wire("2.0.0.2"), Record(A, 9, bytes([127, 0, 0, 2]))),
        *((to_wire("example"), txt_record(bytes([n]) * 300, 60 + n)) for n in range(5)),
    )
    files = {
        "one": compiled(Part("addresses", table(), ttl=rng.choice([None, 30]))),
        "mixed": compiled(
            Part("addresses", table(), subzones=(b"", to_wire("both"))),
            Part("names", names, subzones=(b"", to_wire("both"))),
            Part("records", records=records),
        ),
        "friends": compiled(
            Part("addresses", small_table(random_entries(rng, 6))),
            Part("names", small_table({}, *(random_entries(rng, 5, random_domain) for _ in "ab"))),
        ),
        "keys": compiled(Part("keys", keys)),
        "guard": compiled(Part("acl", guard)),
    }
    servers = tuple(f"{'n' * 60}.{n}.bl.test" for n in range(rng.choice([1, 4, 9])))
    zones = {
        "bl.test": ZoneSettings(
            lists=("local", "one"),
            allowlists=rng.choice([(), ("friends",)]),
            lookup_url=rng.choice([None, "https://bl.test/lookup"]),
            nameservers=servers,
            addresses=dict.fromkeys(servers, (CLIENTS[0], CLIENTS[-1])),
        ),
        "sub.bl.test": ZoneSettings(lists=(), sites=("a", "b", "c"), quorum=rng.randint(1, 3)),
        "files.test": ZoneSettings(
            lists=("mixed", "guard", *rng.choice([(), ("keys",)])),
            allowlists=("friends",),
            allow_query=tuple(CLIENTS[:7]),
        ),
        "copy.test": ZoneSettings(primary=Endpoint("127.0.0.1", 53)),
        "broken.test": rng.choice(
            [ZoneSettings(lists=("local", "missing")), ZoneSettings(allowlists=("missing",))]
        ),
    }
    lists = dict.fromkeys([*files, "missing"], ListSettings(files=(Path("unread"),)))
    mode = ServerMode(authority=rng.random() < 0.3, global_acls=rng.choice([(), (), ("guard",)]))
    for name in rng.sample(sorted(zones), rng.choice([0, 2])):
        zones[name] = replace(zones[name], require_key=True, key_exempt=(CLIENTS[6],))
    access_keys = {
        "all": AccessKeySettings(key=KEYS["all"]),
        "some": AccessKeySettings(key=KEYS["some"], zones=("bl.test", "files.test")),
        "gone": AccessKeySettings(key=KEYS["gone"], revoked=True),
    }
    config = Config(
        path=Path(),
        zones=zones,
        lists=lists,
        access_keys=rng.choice([{}, access_keys, access_keys]),
    )
    plan = Plan(config, files, mode)
    mirror = Mirror(
        {name: live(4 if name == "allow" else 30) for name in sorted(plan.stored_lists)}
    )
    mirror.secondaries["copy.test"] = Nodes(_random_records(rng))
    return build_zone_table(plan, mirror, NOW)


def _random_records(rng):
    host = to_wire("ns.copy.test")
    yield b"", ns_record(host, 60)
    yield b"", Soa(60, host, host, 1, 2, 3, 4, 5).record()
    yield to_wire("ns"), Record(A, 60, bytes(4))
    yield to_wire("a"), Record(CNAME, 60, host + b"\0")
    for _ in range(30):
        labels = [str(octet) for octet in rng.choices(_OCTETS, k=rng.randint(1, 4))]
        name = to_wire(".".join(rng.choice([labels, ["*", *labels[1:]]])))
        yield name, Record(A, 60, random_hit(rng).code.to_bytes(4))


def engine_for(zone_table, settings=None, log=None):
    engine = Engine(Counters(1).of_worker(0))
    load_engine(engine, zone_table, settings or ServerSettings(), {}, log)
    return engine


def random_name(rng):
    address = random_address(rng)
    spelled = ipaddress.ip_address(address.packed)
    if address.version == 4 and rng.random() < 0.2:
        spelled = ipaddress.ip_address(bytes(10) + b"\xff\xff" + address.packed)
    labels = (
        str(spelled).split(".")[::-1] if spelled.version == 4 else list(spelled.packed.hex()[::-1])
    )
    labels = rng.choice(
        [
            labels,
            labels,
            labels,
            labels[rng.randrange(len(labels) + 1) :],
            [rng.choice(["01", "256", "g", "1", "\xff", "a.b"]), *labels[rng.randint(0, 1) :]],
            rng.choices(_LABELS, k=rng.randint(0, 4)),
            [str(rng.randint(1, 9)), "0", "0", "127"],
        ]
    )
    name = [*labels, *rng.choice([*ZONES, "bl.test", "other.test"]).split(".")]
    if rng.random() < 0.4:
        key = rng.choice([*KEYS.values(), KEYS["all"], *_DATASET_KEYS, "u" * 15, "u" * 16])
        name.insert(rng.choice([len(labels), len(name) - 2]), key)
    cased = ("".join(rng.choice([c, c.upper()]) if c < "z" else c for c in x) for x in name)
    return b"".join(bytes([len(label)]) + label.encode("latin-1") for label in cased) + b"\0"


def random_query(rng):
    """What a resolver might send."""
    qtype = rng.choice([1, 1, 1, 16, 16, 2, 6, 15, 28, 43, 65, 255])
    opt = b""
    if rng.random() < 0.7:
        cookie, subnet = b"\0\x0a\0\x08" + rng.randbytes(8), b"\0\x08\0\x07\0\x01\x18\0\xc0\0\2"
        options = rng.choice([b"", cookie, subnet, cookie + subnet, b"\0\x64\0\0"])
        size, flags = rng.choice([0, 512, 600, 1232, 4096]), rng.choice([0, 0x8000, 0x8040])
        opt = struct.pack("!BHHHHH", 0, 41, size, 0, flags, len(options)) + options
    flags = rng.choice([0, 0x100, 0x120, 0x10, 0x40, 0x67F])
    header = struct.pack("!6H", rng.getrandbits(16), flags, 1, 0, 0, bool(opt))
    return header + random_name(rng) + struct.pack("!HH", qtype, 1) + opt
