"""Access keys. test_differential.py holds the C engine to the same answers."""

import signal
import time

import dns.message
import dns.rcode
import pytest

from dnsbl_server.config import load_config
from dnsbl_server.config.access_keys import hide_keys, keyed_zone, zone_to_probe
from dnsbl_server.errors import DnsblError, UsageError
from dnsbl_server.index.live import LiveList
from dnsbl_server.index.mirror import Mirror
from dnsbl_server.index.nodes import Nodes
from dnsbl_server.index.plan import Plan
from dnsbl_server.index.zone_table import build_zone_table
from dnsbl_server.lists.loader import read_files
from dnsbl_server.names import to_wire
from dnsbl_server.nameserver.counters import Counters
from dnsbl_server.nameserver.fastpath import load_engine
from dnsbl_server.nameserver.responder import respond
from dnsbl_server.native._engine import Engine
from dnsbl_server.records import A, Record, Soa, ns_record
from dnsbl_server.targets import parse_address
from tests.support.observed import Observed
from tests.support.site import ZONE, Site, answers, query_name
from tests.support.zone_tables import NOW

ALICE, BOB, GONE, TYPO = "alice0123456789ab", "bob0123456789abcd", "gone0123456789ab", "t" * 16
KEYS = f"""
[access_keys.alice]
key = "{ALICE.upper()}"
[access_keys.bob]
key = "{BOB}"
zones = ["{ZONE}"]
rate_limit = 3
[access_keys.gone]
key = "{GONE}"
revoked = true
"""
LISTED = ["127.0.0.2"]


class Server:
    """The C engine and the Python responder, without sockets."""

    def __init__(self, site):
        site.write("data", "$DATASET ip4set @ sub\n192.0.2.1 at $\n")
        site.write("names", "spam.example quoting $\n")
        site.configure(
            f'{KEYS}[lists.data]\nfiles = ["data"]\n[lists.names]\nfiles = ["names"]\n'
            '[lists.missing]\nfiles = ["missing"]\n'
            '[zones."open.test"]\nlists = ["data"]\n[zones."names.test"]\nlists = ["names"]\n'
            f'[zones."inner.way.{ZONE}"]\nlists = ["data"]\n'
            '[zones."broken.test"]\nlists = ["data", "missing"]\nrequire_key = true\n'
            '[zones."copy.test"]\nprimary = "127.0.0.1"\nrequire_key = true\n',
            zone='lists = ["data"]\nrequire_key = true\nkey_exempt = ["10.0.0.0/8"]',
        )
        self.config = load_config(site.config)
        host = to_wire("ns.copy.test")
        copy = Nodes([(b"", Soa(1, host, host, 1, 2, 3, 4, 5).record()), (b"", ns_record(host, 1))])
        copy.add((to_wire(name), Record(A, 1, b"\x7f\0\0\2")) for name in ("ns", "*.2.0.192"))
        mirror = Mirror({"allow": LiveList()}, {"copy.test": copy})
        self.zones = build_zone_table(Plan(self.config, read_files(self.config)[0]), mirror, NOW)
        self.counters = Counters(1)
        self.counters.add_rows(self.config)
        self.engine = Engine(self.counters.of_worker(0))
        load_engine(self.engine, self.zones, self.config.server, self.counters.rows)

    def ask(self, name, rdtype="A", client="203.0.113.1", now=NOW, compare=True):
        query, address = dns.message.make_query(name, rdtype).to_wire(), parse_address(client)
        packet = self.engine.answer(query, address.packed, now, False)
        assert not compare or packet == respond(self.zones, query, address, now, tcp=False).packet
        reply = dns.message.from_wire(packet)
        return answers(reply) or dns.rcode.to_text(reply.rcode())


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    return Server(Site(tmp_path_factory.mktemp("keys")))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        (f"1.2.0.192.{ALICE}.{ZONE}", LISTED),
        (f"1.2.0.192.{ALICE.title()}.{ZONE}", LISTED),
        (f"2.2.0.192.{ALICE}.{ZONE}", "NXDOMAIN"),
        (f"2.0.0.127.{ALICE}.{ZONE}", LISTED),
        (f"1.0.0.127.{ALICE}.{ZONE}", "NXDOMAIN"),
        # On a resolver's way down.
        (f"{ALICE}.{ZONE}", "NOERROR"),
        (f"0.192.{ALICE}.{ZONE}", "NOERROR"),
        (f"1.192.{ALICE}.{ZONE}", "NXDOMAIN"),
        (f"sub.{ALICE}.{ZONE}", "NOERROR"),
        (f"1.2.0.192.sub.{ALICE}.{ZONE}", LISTED),
        (f"1.2.0.192.{ALICE}.sub.{ZONE}", LISTED),
        (f"sub.{ZONE}", "NOERROR"),
        (f"way.{ZONE}", "NOERROR"),
        (f"1.2.0.192.inner.way.{ZONE}", LISTED),
        (f"ns.{ZONE}", ["127.0.0.1"]),
        # Refusals.
        *((f"1.2.0.192{key}.{ZONE}", "REFUSED") for key in ("", f".{GONE}", f".{TYPO}", ".sub")),
        (f"2.0.0.127.{ZONE}", "REFUSED"),
        (f"192.{ZONE}", "REFUSED"),
        (f"{ALICE}.1.2.0.192.{ZONE}", "REFUSED"),
        # Where a key is optional, a wrong one must not pass for "not listed".
        *((f"1.2.0.192{key}.open.test", LISTED) for key in ("", f".{ALICE}")),
        *((f"1.2.0.192.{key}.open.test", "REFUSED") for key in (GONE, TYPO, BOB)),
        ("spam.travelersinsurance.names.test", "NXDOMAIN"),
        (f"spam.example.{GONE}.names.test", "REFUSED"),
        (f"1.2.0.192.{ALICE}.broken.test", LISTED),
        ("1.2.0.192.broken.test", "SERVFAIL"),
        (f"1.2.0.192.{ALICE}.copy.test", LISTED),
        ("1.2.0.192.copy.test", "REFUSED"),
        ("ns.copy.test", LISTED),
    ],
)
def test_answers(server, name, expected):
    assert server.ask(name) == expected


def test_the_apex_needs_no_key_and_a_key_is_no_apex(server):
    for rdtype in ("SOA", "NS"):
        assert server.ask(ZONE, rdtype)[0].startswith(f"ns.{ZONE}")
        assert server.ask(f"{ALICE}.{ZONE}", rdtype) == "NOERROR"


def test_an_exempt_client_needs_no_key_but_cannot_use_a_revoked_one(server):
    assert server.ask(f"1.2.0.192.{ZONE}", client="10.0.0.1") == LISTED
    assert server.ask(f"1.2.0.192.{GONE}.{ZONE}", client="10.0.0.1") == "REFUSED"


def test_no_text_quotes_the_key(server):
    assert server.ask(f"1.2.0.192.{ALICE}.{ZONE}", "TXT") == ["at 192.0.2.1"]
    assert server.ask(f"spam.example.{ALICE}.names.test", "TXT") == ["quoting spam.example"]


def test_a_rate_limit_is_one_keys_and_starts_again_each_second(server):
    def ask(key, now):
        return server.ask(f"1.2.0.192.{key}.{ZONE}", now=now, compare=False)

    assert [ask(BOB, NOW) for _ in range(5)] == [LISTED] * 3 + ["REFUSED"] * 2
    assert ask(ALICE, NOW) == ask(BOB, NOW + 1) == LISTED
    counts = server.counters.totals()["key bob"]
    assert (counts["NOERROR"], counts["rate_limited"], counts["REFUSED"]) == (4, 2, 0)


def test_what_other_programs_are_told_to_ask(server):
    config = server.config
    assert keyed_zone(config, ZONE, "bob") == f"{BOB}.{ZONE}"
    assert keyed_zone(config, "open.test", None) == zone_to_probe(config, "open.test")
    assert hide_keys(config, f"using {zone_to_probe(config, ZONE).upper()};").startswith(
        "using KEY."
    )
    for zone, name in ((ZONE, "gone"), ("open.test", "bob"), ("copy.test", None), (ZONE, ALICE)):
        with pytest.raises(UsageError, match="it takes alice") as error:
            keyed_zone(config, zone, name)
        assert ALICE not in str(error.value)


@pytest.mark.parametrize(
    ("tables", "zone", "message"),
    [
        ('[access_keys.a]\nkey = "short-secret"', "", "16 to 63"),
        ('[access_keys.a]\nkey = "a.dotted.and.long.secret"', "", "16 to 63"),
        ("[access_keys.a]\nrate_limit = 1", "", "key: is required"),
        (f'{KEYS}[access_keys.twin]\nkey = "{ALICE}"', "", "also the key of alice"),
        (f'[access_keys.{BOB}]\nkey = "{BOB}"', "", "keep the key out"),
        (f'[access_keys."a b"]\nkey = "{BOB}"', "", "a key's name"),
        (f'[access_keys.a]\nkey = "{BOB}"\nzones = ["x.test"]', "", "no zone x.test"),
        (f'{KEYS}[zones."{".".join(["z" * 60] * 3)}"]', "", "no room for an address"),
        ("", 'key_exempt = ["10.0.0.0/8"]', "needs require_key"),
    ],
)
def test_a_wrong_setting_is_named_without_its_key(site, tables, zone, message):
    site.configure(tables, zone=zone)
    with pytest.raises(DnsblError, match=message) as error:
        load_config(site.config)
    assert not any(key in str(error.value) for key in (ALICE, BOB, "secret"))


def test_a_running_server_counts_hides_limits_and_revokes(site):
    site.run("report", "192.0.2.0/24")
    observed = Observed(site, KEYS, zone="require_key = true", server='query_log = "queries"')
    assert observed.get("/healthz").text == "ok\n"
    for key, expected in ((ALICE, ["127.0.0.3"]), (GONE, "REFUSED")):
        name = query_name("192.0.2.1", f"{key}.{ZONE}")
        assert answers(site.ask(name)) == answers(site.ask(name.upper(), tcp=True)) == expected

    # The Python responder takes every other one of these, and shares the limit.
    began = int(time.time())
    replies = [answers(site.ask(f"{host}.2.0.192.{BOB}.{ZONE}")) for host in "1*" * 15]
    allowed = len(replies) - replies.count("REFUSED")
    assert 3 <= allowed <= 3 * (int(time.time()) - began + 1)

    values = observed.values()
    counts = {key[1:]: n for key, n in values.items() if "access_key" in key[0] and n}
    assert counts == {
        ("alice", "answered"): 2,
        ("gone", "refused"): 2,
        ("bob", "answered"): allowed,
        ("bob", "rate_limited"): 30 - allowed,
    }
    assert values["dnsbl_queries_slow_total", ZONE] == 15

    revoked = f'"{ALICE.upper()}"\nrevoked = true\n[access_keys.new]\nkey = "{TYPO}"'
    site.config.write_text(site.config.read_text().replace(f'"{ALICE.upper()}"', revoked))
    site.processes[0].signal(signal.SIGHUP)
    site.processes[0].wait_for_log("reloaded")
    assert site.lookup("192.0.2.1", zone=f"{ALICE}.{ZONE}") == "REFUSED"
    assert site.lookup("192.0.2.1", zone=f"{TYPO}.{ZONE}") == ["127.0.0.3"]
    metrics, log = observed.get("/metrics").text, (site.directory / "queries").read_text()
    assert 'key="new",outcome="answered"} 1' in metrics
    assert f"1.2.0.192.[alice].{ZONE} A IN: NOERROR" in log
    shown = (metrics + log + site.processes[0].log).lower()
    assert not any(key in shown for key in (ALICE, BOB, GONE, TYPO))
